//! Turns Unix signals into requests to stop. One thread serves all workers of the process.

/// A signal that can stop a worker. Signals work on Unix only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Signal {
    /// `SIGTERM`
    Term,
    /// `SIGINT`
    Int,
    /// `SIGHUP`
    Hup,
    /// `SIGQUIT`
    Quit,
    /// `SIGUSR1`
    Usr1,
    /// `SIGUSR2`
    Usr2,
}

#[cfg(not(unix))]
pub(crate) fn listen(_: &[Signal], _: &std::sync::Arc<super::Shutdown>) -> std::io::Result<()> {
    Ok(())
}

#[cfg(unix)]
pub(crate) use unix::listen;

#[cfg(unix)]
mod unix {
    use std::ffi::c_int;
    use std::io;
    use std::sync::{Arc, Weak};

    use parking_lot::Mutex;
    use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
    use signal_hook::iterator::{Handle, Signals};

    use super::Signal;
    use crate::worker::StopReason;
    use crate::worker::shutdown::Shutdown;

    /// The workers that have yet to get their first signal, and the signals that each listens for.
    static LISTENERS: Mutex<Vec<(Weak<Shutdown>, Vec<c_int>)>> = Mutex::new(Vec::new());
    static THREAD: Mutex<Option<Handle>> = Mutex::new(None);

    /// Makes each of `signals` request a stop, for as long as `shutdown` exists.
    pub(crate) fn listen(signals: &[Signal], shutdown: &Arc<Shutdown>) -> io::Result<()> {
        if signals.is_empty() {
            return Ok(());
        }
        let numbers: Vec<c_int> = signals.iter().copied().map(number).collect();
        let mut listeners = LISTENERS.lock();
        listeners.retain(|(shutdown, _)| shutdown.strong_count() > 0);
        listeners.push((Arc::downgrade(shutdown), numbers.clone()));

        let mut thread = THREAD.lock();
        let handle = match &*thread {
            Some(handle) => handle,
            None => thread.insert(start()?),
        };
        numbers.into_iter().try_for_each(|signal| handle.add_signal(signal))
    }

    /// Starts the listening thread. Being a thread, it sees a second signal even while handlers
    /// block the runtime.
    fn start() -> io::Result<Handle> {
        let mut signals = Signals::new([0; 0])?;
        let handle = signals.handle();
        std::thread::Builder::new()
            .name("cqrs-signals".into())
            .spawn(move || signals.forever().for_each(deliver))?;
        Ok(handle)
    }

    /// Stops the workers that wait for `signal`. A signal handler cannot be uninstalled, so if no
    /// worker waits, this emulates the signal's default action.
    fn deliver(signal: c_int) {
        let mut listeners = LISTENERS.lock();
        let waiting = listeners.extract_if(.., |(_, signals)| signals.contains(&signal));
        let shutdowns: Vec<Arc<Shutdown>> =
            waiting.filter_map(|(shutdown, _)| shutdown.upgrade()).collect();
        shutdowns.iter().for_each(|shutdown| shutdown.request(StopReason::Signal));
        if shutdowns.is_empty() {
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    }

    fn number(signal: Signal) -> c_int {
        match signal {
            Signal::Term => SIGTERM,
            Signal::Int => SIGINT,
            Signal::Hup => SIGHUP,
            Signal::Quit => SIGQUIT,
            Signal::Usr1 => SIGUSR1,
            Signal::Usr2 => SIGUSR2,
        }
    }
}
