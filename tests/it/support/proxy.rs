//! A TCP proxy on loopback that stands for a bad network: it cuts, silences, delays and throttles
//! connections, and rewrites requests.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

pub struct Proxy {
    pub port: u16,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    server: AtomicU16,
    change: Option<(&'static str, &'static str)>,
    open: Mutex<Vec<Arc<Link>>>,
    live: AtomicUsize,
    accepted: AtomicUsize,
    replaced: AtomicUsize,
    round_trips: AtomicUsize,
    is_over: AtomicBool,
    stalls: AtomicBool,
    has_stalled: AtomicBool,
    refuses: AtomicBool,
    silences_new: AtomicBool,
    round_trip: Mutex<Duration>,
    /// Zero is no limit.
    bytes_per_second: AtomicUsize,
    /// For each direction, held while a throttled chunk is on its way.
    lines: [Mutex<()>; 2],
    last_request: Mutex<Option<Vec<u8>>>,
}

/// One client's connection, and the proxy's own to the server.
struct Link {
    sockets: [TcpStream; 2],
    is_silent: AtomicBool,
    awaits_answer: AtomicBool,
}

impl Proxy {
    /// On the way to the server, each `from` becomes `to`, which has to be as long.
    pub fn new(server: u16, change: Option<(&'static str, &'static str)>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = Arc::new(State { server: server.into(), change, ..State::default() });
        let proxy = Self { port: listener.local_addr().unwrap().port(), state: Arc::clone(&state) };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !state.is_over.load(SeqCst)) {
                state.accept(near);
            }
        });
        proxy
    }

    /// A proxy for the server in `dsn`, and the DSN that leads through it.
    pub fn before(dsn: &str) -> (Self, String) {
        let (start, rest) = dsn.split_once("127.0.0.1:").expect("the server is on loopback");
        let digits = rest.find(|c: char| !c.is_ascii_digit()).unwrap_or(rest.len());
        let proxy = Self::new(rest[..digits].parse().unwrap(), None);
        let through = format!("{start}127.0.0.1:{}{}", proxy.port, &rest[digits..]);
        (proxy, through)
    }

    /// Breaks the present connections.
    pub fn cut(&self) {
        for link in self.state.open.lock().unwrap().drain(..) {
            link.sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        }
    }

    /// While this is on, the proxy is like a server that is down.
    pub fn refuse(&self, is_on: bool) {
        self.state.refuses.store(is_on, SeqCst);
        if is_on {
            self.cut();
        }
    }

    /// Makes the present connections drop all data for good. Neither end learns that the other has closed.
    pub fn silence(&self) {
        self.state.open.lock().unwrap().iter().for_each(|link| link.is_silent.store(true, SeqCst));
    }

    /// While this is on, new connections are silent from the start.
    pub fn silence_new(&self, is_on: bool) {
        self.state.silences_new.store(is_on, SeqCst);
    }

    /// Passes on the next request that contains `text`, and then silences its connection.
    pub fn silence_after(&self, text: &str) {
        *self.state.last_request.lock().unwrap() = Some(text.into());
    }

    /// Whether [`silence_after`](Self::silence_after) is still waiting for its request.
    pub fn awaits_request(&self) -> bool {
        self.state.last_request.lock().unwrap().is_some()
    }

    /// Adds this much to each round trip.
    pub fn delay(&self, round_trip: Duration) {
        *self.state.round_trip.lock().unwrap() = round_trip;
    }

    /// Limits each direction to this rate, for all connections together.
    pub fn throttle(&self, bytes_per_second: usize) {
        self.state.bytes_per_second.store(bytes_per_second, SeqCst);
    }

    /// Leads new connections to another port. The present ones stay.
    pub fn redirect(&self, server: u16) {
        self.state.server.store(server, SeqCst);
    }

    /// While this is on, the proxy holds back the server's responses.
    pub fn stall(&self, is_on: bool) {
        self.state.stalls.store(is_on, SeqCst);
    }

    pub fn has_stalled(&self) -> bool {
        self.state.has_stalled.load(SeqCst)
    }

    pub fn is_in_use(&self) -> bool {
        self.connections() > 0
    }

    pub fn connections(&self) -> usize {
        self.state.live.load(SeqCst).div_ceil(2)
    }

    /// How many connections there have been.
    pub fn accepted(&self) -> usize {
        self.state.accepted.load(SeqCst)
    }

    /// How many requests have been answered, on all connections together.
    pub fn round_trips(&self) -> usize {
        self.state.round_trips.load(SeqCst)
    }

    pub fn replaced(&self) -> usize {
        self.state.replaced.load(SeqCst)
    }
}

impl State {
    fn accept(self: &Arc<Self>, near: TcpStream) {
        if self.refuses.load(SeqCst) {
            return;
        }
        let Ok(far) = TcpStream::connect(("127.0.0.1", self.server.load(SeqCst))) else { return };
        self.accepted.fetch_add(1, SeqCst);
        let link = Arc::new(Link {
            sockets: [near, far],
            is_silent: self.silences_new.load(SeqCst).into(),
            awaits_answer: false.into(),
        });
        self.open.lock().unwrap().push(Arc::clone(&link));
        for is_answer in [false, true] {
            let (state, link) = (Arc::clone(self), Arc::clone(&link));
            state.live.fetch_add(1, SeqCst);
            std::thread::spawn(move || {
                let (sender, arrivals) = mpsc::channel();
                std::thread::scope(|scope| {
                    scope.spawn(|| state.write(&link, arrivals, is_answer));
                    state.read(&link, sender, is_answer);
                });
                state.live.fetch_sub(1, SeqCst);
            });
        }
    }

    /// Reads one direction of a link, and passes its data on with the time at which that is due.
    fn read(&self, link: &Link, writer: mpsc::Sender<(Instant, Vec<u8>)>, is_answer: bool) {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = (&link.sockets[usize::from(is_answer)]).read(&mut buffer) {
            if link.is_silent.load(SeqCst) {
                continue;
            }
            let mut bytes = buffer[..length].to_vec();
            if link.awaits_answer.swap(!is_answer, SeqCst) && is_answer {
                self.round_trips.fetch_add(1, SeqCst);
            }
            if !is_answer {
                self.rewrite(&mut bytes);
                let is_last = |text: &mut Vec<u8>| find(&bytes, text).is_some();
                if self.last_request.lock().unwrap().take_if(is_last).is_some() {
                    link.is_silent.store(true, SeqCst);
                }
            }
            let due = Instant::now() + *self.round_trip.lock().unwrap() / 2;
            if writer.send((due, bytes)).is_err() {
                break;
            }
        }
    }

    fn rewrite(&self, bytes: &mut [u8]) {
        let mut done = 0;
        while let Some((old, new)) = self.change
            && let Some(at) = find(&bytes[done..], old.as_bytes())
        {
            bytes[done + at..][..old.len()].copy_from_slice(new.as_bytes());
            done += at + old.len();
            self.replaced.fetch_add(1, SeqCst);
        }
    }

    fn write(&self, link: &Link, arrivals: mpsc::Receiver<(Instant, Vec<u8>)>, is_answer: bool) {
        let to = &link.sockets[usize::from(!is_answer)];
        let _ = to.set_nodelay(true);
        for (due, bytes) in arrivals {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            while is_answer && self.stalls.load(SeqCst) && !self.is_over.load(SeqCst) {
                self.has_stalled.store(true, SeqCst);
                std::thread::sleep(Duration::from_millis(5));
            }
            if self.transmit(to, &bytes, is_answer).is_err() {
                break;
            }
        }
        if !link.is_silent.load(SeqCst) {
            let _ = to.shutdown(Shutdown::Both);
        }
    }

    fn transmit(&self, mut to: &TcpStream, bytes: &[u8], is_answer: bool) -> std::io::Result<()> {
        let rate @ 1.. = self.bytes_per_second.load(SeqCst) else { return to.write_all(bytes) };
        bytes.chunks(16_000).try_for_each(|chunk| {
            let turn = self.lines[usize::from(is_answer)].lock().unwrap();
            std::thread::sleep(Duration::from_secs_f64(chunk.len() as f64 / rate as f64));
            drop(turn);
            to.write_all(chunk)
        })
    }
}

fn find(bytes: &[u8], text: &[u8]) -> Option<usize> {
    bytes.windows(text.len()).position(|part| part == text)
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.is_over.store(true, SeqCst);
        self.cut();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}
