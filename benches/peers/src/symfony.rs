//! Symfony Messenger, with one worker process for each core. Tuned, PHP has its JIT, and the
//! transport does not set itself up.

use anyhow::{Result, bail, ensure};
use bench_harness::{Job, Queue};
use futures_util::future::try_join_all;
use tokio::process::Command;

const WORKER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/symfony.php");
const JIT: [&str; 3] =
    ["-dopcache.enable_cli=1", "-dopcache.jit=tracing", "-dopcache.jit_buffer_size=64M"];

#[derive(Clone)]
pub struct Symfony {
    pub dsn: String,
    pub is_tuned: bool,
}

impl Symfony {
    async fn consume(&self, name: usize) -> Result<()> {
        let mut php = Command::new("php");
        php.args(JIT.iter().filter(|_| self.is_tuned)).args([WORKER, &self.dsn, &name.to_string()]);
        let output = php.args(self.is_tuned.then_some("tuned")).kill_on_drop(true).output().await?;
        let (printed, errors) =
            (String::from_utf8(output.stdout)?, String::from_utf8_lossy(&output.stderr));
        ensure!(output.status.success(), "PHP failed: {errors}");
        printed.lines().try_for_each(|number| Ok(number.parse().map(bench_harness::note)?))
    }
}

impl Queue for Symfony {
    async fn send_all(&mut self, _: Vec<Job>) -> Result<()> {
        bail!("cqrs-core fills this queue, with `layout=symfony`")
    }

    async fn work(self) -> Result<()> {
        let cores = std::thread::available_parallelism()?.get();
        try_join_all((0..cores).map(|name| self.consume(name))).await.map(drop)
    }
}
