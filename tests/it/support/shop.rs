//! Runs the `shop` program in a folder of its own.

use std::process::{Command, Stdio};

use super::QueueFile;

pub struct Shop {
    pub file: QueueFile,
    variables: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Shop {
    pub fn new() -> Self {
        Self { file: QueueFile::new(), variables: Vec::new() }
    }

    pub fn with(mut self, variable: &str, value: &str) -> Self {
        self.variables.push((variable.to_owned(), value.to_owned()));
        self
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_shop"));
        command.args(arguments.split_whitespace()).current_dir(self.file.0.path());
        command.env_clear().envs(self.variables.iter().cloned()).stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &str) -> Ended {
        let output = self.command(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ended { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
    }

    /// What it prints, if it succeeds.
    #[track_caller]
    pub fn ok(&self, arguments: &str) -> String {
        let ended = self.run(arguments);
        assert_eq!(ended.code, Some(0), "{ended:?}");
        ended.out
    }

    pub fn handled(&self) -> Vec<String> {
        let text = std::fs::read_to_string(self.file.0.path().join("handled")).unwrap_or_default();
        text.lines().map(str::to_owned).collect()
    }

    pub fn has_file(&self, name: &str) -> bool {
        self.file.0.path().join(name).exists()
    }
}
