//! A database, broker or browser driver that one test starts for itself, with `tests/server`.

use std::path::Path;
use std::process::Command;

/// A running server, which is stopped when this is dropped.
pub struct Server {
    kind: &'static str,
    folder: tempfile::TempDir,
    pub dsn: String,
}

impl Server {
    pub fn start(kind: &'static str) -> Self {
        let mut server = Self { kind, folder: tempfile::tempdir().unwrap(), dsn: String::new() };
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
        let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("server");
        let output = Command::new(script)
            .args([action, self.kind])
            .arg(self.folder.path())
            .args(arguments)
            .output()
            .unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.run("stop");
    }
}
