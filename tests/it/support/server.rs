//! A database, broker or browser driver that one test starts for itself, with `tests/server`.

use std::path::Path;
use std::process::Command;

/// A running server, which is stopped when this is dropped.
pub struct Server {
    kind: &'static str,
    folder: tempfile::TempDir,
    pub dsn: String,
    _stop: test_timeout::OnAbandon,
}

impl Server {
    pub fn start(kind: &'static str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().to_owned();
        let _stop = test_timeout::on_abandon(move || drop(script("stop", kind, &path).output()));
        let mut server = Self { kind, folder, dsn: String::new(), _stop };
        server.dsn = server.run("start").unwrap();
        server
    }

    /// Kills the server, and returns once it is up again.
    pub fn crash(&self) {
        self.run("crash").unwrap();
    }

    pub fn stop(&self) {
        self.run("stop").unwrap();
    }

    pub fn resume(&self) {
        self.run("resume").unwrap();
    }

    /// Runs the server's administration tool, such as `rabbitmqctl`.
    pub fn control(&self, arguments: &[&str]) {
        self.run_with("control", arguments).unwrap();
    }

    pub fn authority(&self) -> String {
        self.file("ca.pem")
    }

    pub fn file(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    fn run(&self, action: &str) -> Result<String, String> {
        self.run_with(action, &[])
    }

    fn run_with(&self, action: &str, arguments: &[&str]) -> Result<String, String> {
        // On a busy machine, RabbitMQ and MariaDB can take a minute to start.
        let _slow = test_timeout::slow_step();
        let output =
            script(action, self.kind, self.folder.path()).args(arguments).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }
}

fn script(action: &str, kind: &str, folder: &Path) -> Command {
    let mut command = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("server"));
    command.args([action, kind]).arg(folder);
    command
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.run("stop");
    }
}
