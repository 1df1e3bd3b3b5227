//! Runs the programs `shop` and `ledger` as child processes, each in a temporary folder.

use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub use rustix::process::Signal;

use super::QueueFile;

/// The program `shop`, with its working folder and its environment variables.
pub struct Shop {
    pub file: QueueFile,
    program: &'static str,
    variables: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct ProcessOutput {
    /// The exit code, or `None` if a signal ended the process.
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Shop {
    pub fn new() -> Self {
        Self { file: QueueFile::new(), program: env!("CARGO_BIN_EXE_shop"), variables: Vec::new() }
    }

    /// Runs the program `ledger`, on this database, in place of `shop`.
    pub fn ledger(database: &str) -> Self {
        Self { program: env!("CARGO_BIN_EXE_ledger"), ..Self::new() }.with("DATABASE", database)
    }

    pub fn with(mut self, variable: &str, value: &str) -> Self {
        self.variables.push((variable.to_owned(), value.to_owned()));
        self
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(self.program);
        command.args(arguments.split_whitespace()).current_dir(self.file.0.path());
        command.env_clear().envs(self.variables.iter().cloned()).stdin(Stdio::null());
        command
    }

    /// Starts the program in the background. Its output goes to files, so it never waits for a reader.
    pub fn start(&self, arguments: &str) -> ChildProcess {
        ChildProcess::new(self.command(arguments))
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> ProcessOutput {
        self.start(arguments).wait()
    }

    pub fn run_with_input(&self, arguments: &str, input: impl AsRef<[u8]>) -> ProcessOutput {
        let mut command = self.command(arguments);
        command.stdin(Stdio::piped());
        let mut running = ChildProcess::new(command);
        // The program may have exited without reading its input.
        let _ = running.child.stdin.take().unwrap().write_all(input.as_ref());
        running.wait()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(&format!("{arguments} --format json"))).unwrap()
    }

    /// The numbers of ready, delayed, in-flight and failed messages in the transport `async`.
    pub fn counts(&self) -> [u64; 4] {
        let stats = self.json("stats");
        ["ready", "delayed", "in_flight", "failed"]
            .map(|name| stats["transports"]["async"][name].as_u64().unwrap())
    }

    /// Queues one `Work` for each line of fields.
    #[track_caller]
    pub fn queue(&self, works: impl IntoIterator<Item = impl ToString>) {
        let lines: String =
            works.into_iter().map(|fields| format!("{{{}}}\n", fields.to_string())).collect();
        let ended = self.run_with_input("dispatch Work --file -", lines);
        assert_eq!(ended.code, Some(0), "{ended:?}");
    }

    /// How many lines of the file `handled` begin with `start`.
    pub fn count(&self, start: &str) -> usize {
        self.handled().iter().filter(|line| line.starts_with(start)).count()
    }

    pub fn touch(&self, name: &str) {
        std::fs::write(self.file.0.path().join(name), "").unwrap();
    }

    /// Runs the program, asserts that it succeeds, and returns its standard output.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        let ended = self.run(arguments);
        assert_eq!(ended.code, Some(0), "{ended:?}");
        ended.out
    }

    /// The lines that the program's handlers have written to the file `handled`.
    pub fn handled(&self) -> Vec<String> {
        let text = std::fs::read_to_string(self.file.0.path().join("handled")).unwrap_or_default();
        text.lines().map(str::to_owned).collect()
    }

    pub fn has_file(&self, name: &str) -> bool {
        self.file.0.path().join(name).exists()
    }
}

/// A process that is killed, if need be, when this is dropped.
pub struct ChildProcess {
    child: Child,
    output: tempfile::TempDir,
    _kill: test_timeout::OnAbandon,
}

impl ChildProcess {
    pub fn new(mut command: Command) -> Self {
        let output = tempfile::tempdir().unwrap();
        let file = |name| std::fs::File::create(output.path().join(name)).unwrap();
        let child = command.stdout(file("out")).stderr(file("err")).spawn().unwrap();
        let pid = rustix::process::Pid::from_child(&child);
        let _kill = test_timeout::on_abandon(move || {
            let _ = rustix::process::kill_process(pid, Signal::KILL);
        });
        Self { child, output, _kill }
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.output.path().join(name)).unwrap()
    }

    pub fn err(&self) -> String {
        self.read("err")
    }

    pub fn has_exited(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    #[track_caller]
    pub fn wait(mut self) -> ProcessOutput {
        until(|| self.has_exited());
        ProcessOutput {
            code: self.child.wait().unwrap().code(),
            out: self.read("out"),
            err: self.read("err"),
        }
    }
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let status = self.child.wait();
        if std::thread::panicking() {
            let err = std::fs::read(self.output.path().join("err")).unwrap_or_default();
            let last = String::from_utf8_lossy(&err[err.len().saturating_sub(2000)..]);
            eprintln!("a process ended with {status:?}, and last said:\n{last}");
        }
    }
}

/// Blocks the thread until the condition holds. For conditions that another process brings about.
#[track_caller]
pub fn until(mut holds: impl FnMut() -> bool) {
    let mut looked_at = Instant::now();
    while !holds() {
        assert!(!test_timeout::has_expired(), "the test timed out in this wait");
        // A slow condition is checked less often, to leave the processor to the programs that it waits for.
        let pause = 4 * looked_at.elapsed();
        std::thread::sleep(pause.clamp(Duration::from_millis(5), Duration::from_millis(50)));
        looked_at = Instant::now();
    }
}
