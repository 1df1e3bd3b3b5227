//! The handlers that the tests of jobs share, and apps on one database that stand for several processes.

use cqrs_core::WorkerReport;
pub use cqrs_core::jobs::*;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::{Db, Duration, TestDb, write};
use crate::support::*;

/// Writes its number, and returns a file's name.
#[as_message(transport = "async", result)]
#[derive(Debug, Serialize, Deserialize)]
pub struct Export(pub i64, pub How);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum How {
    Plain,
    WithoutTx,
    /// Waits for the line `go` and its number, before it writes.
    Held,
    /// The same after it has written.
    HeldInTx,
    /// Writes, waits until it is cancelled, and then succeeds all the same.
    Stubborn,
    Failing,
    Declined,
    Large,
}

#[command_handler]
async fn export(
    Export(n, how): Export,
    context: Context,
    tx: Tx<Db>,
    trace: &Trace,
) -> anyhow::Result<String> {
    if !matches!(how, How::WithoutTx | How::Held) {
        write(&tx, n).await?;
    }
    if matches!(how, How::Held | How::HeldInTx | How::Stubborn) {
        context.try_progress([n, 40]).await?;
    }
    trace.note(format!("start {n}"));
    match how {
        How::Held | How::HeldInTx => trace.wait_for(&format!("go {n}")).await,
        How::Stubborn => {
            context.cancelled().await;
            trace.note(format!("cancelled {n}: {}", context.is_cancelled()));
        }
        How::Failing if trace.count("fixed") == 0 => anyhow::bail!("the disk is full"),
        How::Declined => return Err(Unrecoverable::new("it was declined").into()),
        How::Large => return Ok("x".repeat(1 << 20)),
        _ => {}
    }
    if how == How::Held {
        write(&tx, n).await?;
    }
    Ok(format!("{n} \"é\\😀.csv"))
}

pub fn file_of(n: i64) -> String {
    format!("{n} \"é\\😀.csv")
}

pub fn plain(n: i64) -> Export {
    Export(n, How::Plain)
}

/// A group's final command.
#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
pub struct Done;

#[command_handler]
fn done(_: Done, context: Context, trace: &Trace) {
    let it = context.stamp::<GroupOutcome>().unwrap();
    let counts =
        [it.total(), it.succeeded(), it.failed(), it.cancelled(), it.expired(), it.pending()];
    trace.note(format!("done {counts:?}"));
}

type Work =
    Box<dyn FnOnce() -> futures_util::future::BoxFuture<'static, anyhow::Result<()>> + Send + Sync>;

/// Writes the number 0, and does the work in its unit of work.
struct InUnit(Work);

#[command_handler]
async fn in_unit(InUnit(work): InUnit, tx: Tx<Db>) -> anyhow::Result<()> {
    write(&tx, 0).await?;
    work().await
}

pub async fn in_a_unit<F: Future<Output = anyhow::Result<()>> + Send + 'static>(
    app: &App,
    work: impl FnOnce() -> F + Send + Sync + 'static,
) -> Result<(), String> {
    let command = InUnit(Box::new(|| Box::pin(work())));
    app.command_bus().dispatch(command).await.map_err(|error| error.to_string())
}

pub struct Cluster {
    pub db: TestDb,
    pub trace: Trace,
    dsn: String,
    _remote: Option<QueueFile>,
}

impl Cluster {
    /// Its queue is in the app's database.
    pub async fn new(options: &str) -> Self {
        let dsn = format!("doctrine://default?{options}");
        Self { db: TestDb::new().await, trace: Trace::default(), dsn, _remote: None }
    }

    /// Its queue is outside the app's database, as on a broker.
    pub async fn remote(options: &str) -> Self {
        let file = QueueFile::new();
        Self { dsn: file.dsn(options), _remote: Some(file), ..Self::new("").await }
    }

    pub async fn both(options: &str) -> [Self; 2] {
        [Self::new(options).await, Self::remote(options).await]
    }

    /// `module` has the test's own handlers.
    pub fn builder(&self, module: &str) -> AppBuilder {
        let builder =
            App::builder().only_modules([module_path!(), module]).transport("async", &self.dsn);
        builder.database(self.db.pool.clone()).provide(self.trace.clone())
    }

    /// Each app is as another process would be.
    pub fn app(&self) -> App {
        self.builder(module_path!()).build().unwrap()
    }

    pub fn starts(&self) -> Vec<String> {
        self.trace.lines().into_iter().filter(|line| line.starts_with("start")).collect()
    }

    pub fn dones(&self) -> Vec<String> {
        self.trace.lines().into_iter().filter(|line| line.starts_with("done")).collect()
    }
}

pub struct RunningWorker(oneshot::Sender<()>, JoinHandle<WorkerReport>);

pub fn work(app: &App) -> RunningWorker {
    let (stop, stopped) = oneshot::channel();
    let worker = app.worker().stop_when(stopped);
    RunningWorker(stop, tokio::spawn(async { worker.run().await.unwrap() }))
}

impl RunningWorker {
    pub async fn stop(self) -> WorkerReport {
        drop(self.0);
        self.1.await.unwrap()
    }
}

pub async fn state<C: Command>(job: &Job<C>) -> JobState {
    job.status().await.unwrap().state()
}

/// The numbers of ready, delayed, in-flight and failed messages.
pub async fn counts(app: &App) -> [u64; 4] {
    let counts = app.transport("async").unwrap().counts().await.unwrap();
    [counts.ready, counts.delayed, counts.in_flight, counts.failed]
}

pub const MOMENT: Duration = Duration::from_millis(50);
