//! A TCP proxy on loopback that can cut connections, delay responses and rewrite requests.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

pub struct Proxy {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    open: Mutex<Vec<TcpStream>>,
    live: AtomicUsize,
    replaced: AtomicUsize,
    is_over: AtomicBool,
    stalls: AtomicBool,
    has_stalled: AtomicBool,
}

impl Proxy {
    /// On the way to the server, each `from` becomes `to`, which has to be as long.
    pub fn new(server: u16, change: Option<(&'static str, &'static str)>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = Arc::clone(&proxy.state);
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !state.is_over.load(SeqCst)) {
                let Ok(far) = TcpStream::connect(("127.0.0.1", server)) else { continue };
                let copy = |socket: &TcpStream| socket.try_clone().unwrap();
                state.open.lock().unwrap().extend([copy(&near), copy(&far)]);
                for (from, to, is_answer) in [(copy(&near), copy(&far), false), (far, near, true)] {
                    let change = change.filter(|_| !is_answer);
                    let state = Arc::clone(&state);
                    state.live.fetch_add(1, SeqCst);
                    std::thread::spawn(move || state.pump(from, to, change, is_answer));
                }
            }
        });
        proxy
    }

    /// Breaks the present connections.
    pub fn cut(&self) {
        for socket in self.state.open.lock().unwrap().drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// While this is on, the proxy holds back the server's responses.
    pub fn stall(&self, is_on: bool) {
        self.state.stalls.store(is_on, SeqCst);
    }

    pub fn has_stalled(&self) -> bool {
        self.state.has_stalled.load(SeqCst)
    }

    pub fn is_in_use(&self) -> bool {
        self.state.live.load(SeqCst) > 0
    }

    pub fn replaced(&self) -> usize {
        self.state.replaced.load(SeqCst)
    }
}

impl State {
    fn pump(
        &self,
        mut from: TcpStream,
        mut to: TcpStream,
        change: Option<(&str, &str)>,
        is_answer: bool,
    ) {
        let mut buffer = vec![0; 1 << 16];
        let _ = to.set_nodelay(true);
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let (bytes, mut done) = (&mut buffer[..length], 0);
            while let Some((old, new)) = change
                && let Some(at) =
                    bytes[done..].windows(old.len()).position(|part| part == old.as_bytes())
            {
                bytes[done + at..][..old.len()].copy_from_slice(new.as_bytes());
                done += at + old.len();
                self.replaced.fetch_add(1, SeqCst);
            }
            while is_answer && self.stalls.load(SeqCst) && !self.is_over.load(SeqCst) {
                self.has_stalled.store(true, SeqCst);
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
            if to.write_all(bytes).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
        self.live.fetch_sub(1, SeqCst);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.is_over.store(true, SeqCst);
        self.cut();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
