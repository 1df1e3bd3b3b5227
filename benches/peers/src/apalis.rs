//! apalis. Tuned, it fetches in large batches, and is woken by its back end's notifications.

use std::any::type_name;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use apalis::prelude::*;
use apalis_postgres::{PgPool, PostgresStorage};
use apalis_redis::RedisStorage;
use apalis_redis::factory::RedisStorageFactory;
use apalis_sqlite::{SqlitePool, SqliteStorage};
use bench_harness::{Figures, Job, Order, Queue, run_queue};
use futures_util::stream::{BoxStream, StreamExt};

const POLL: Duration = Duration::from_millis(100);

/// `N` is what a tuned worker needs to hear of new jobs.
struct Apalis<S, N> {
    storage: S,
    news: Arc<Mutex<Option<N>>>,
}

impl<S, N> Apalis<S, N> {
    fn new(storage: S, news: Option<N>) -> Self {
        Self { storage, news: Arc::new(Mutex::new(news)) }
    }
}

impl<S: Clone, N> Clone for Apalis<S, N> {
    fn clone(&self) -> Self {
        Self { storage: self.storage.clone(), news: Arc::clone(&self.news) }
    }
}

async fn handle(job: Job) {
    bench_harness::handle(&job);
}

/// The three back ends have a `Config` each, and no trait for it.
macro_rules! tuned {
    ($backend:ident) => {
        $backend::Config::default().queue(type_name::<Job>()).batch_size(1000).lock_tasks(false)
    };
}

macro_rules! queue {
    (|$own:ident: $storage:ty, $news:ident: $source:ty| $tuned:expr) => {
        impl Queue for Apalis<$storage, $source> {
            async fn send(&mut self, job: Job) -> Result<()> {
                Ok(self.storage.push(job).await?)
            }

            async fn send_all(&mut self, jobs: Vec<Job>) -> Result<()> {
                Ok(self.storage.push_bulk(jobs).await?)
            }

            async fn work(self) -> Result<()> {
                let finished = async {
                    bench_harness::finished().await;
                    Ok::<(), WorkerError>(())
                };
                let news: Option<$source> = self.news.lock().expect("nothing panics").take();
                let ($own, worker) = (self.storage, WorkerBuilder::new("bench"));
                Ok(match news {
                    None => worker.backend($own).build(handle).run_until(finished).await?,
                    Some($news) => {
                        let backend = $tuned.poll_with_interval(POLL);
                        worker.backend(backend).build(handle).run_until(finished).await?
                    }
                })
            }
        }
    };
}

queue!(|own: PostgresStorage<Job>, _news: ()| own
    .with_config(tuned!(apalis_postgres))
    .with_pubsub());
queue!(|own: SqliteStorage<Job>, hook: BoxStream<'static, ()>| own
    .with_config(tuned!(apalis_sqlite))
    .poll_with_stream(hook));
queue!(|_own: RedisStorage<Job>, client: apalis_redis::Client| {
    let mut factory: RedisStorageFactory = RedisStorageFactory::new(client).await?;
    BackendFactory::<Job>::create_with_config(&mut factory, tuned!(apalis_redis))?
});

pub async fn run(order: &Order, is_tuned: bool) -> Result<Figures> {
    let dsn: &str = &order.dsn;
    match dsn.split_once(':').context("the DSN has no scheme")?.0 {
        "postgres" => {
            let pool = PgPool::connect(dsn).await?;
            PostgresStorage::setup(&pool).await?;
            run_queue(Apalis::new(PostgresStorage::new(&pool), is_tuned.then_some(())), order).await
        }
        "sqlite" => {
            let (pool, hook) = match is_tuned {
                true => SqliteStorage::connect_with_callback(dsn)
                    .map(|(a, b)| (a, Some(b.map(drop).boxed())))?,
                false => (SqlitePool::connect(dsn).await?, None),
            };
            SqliteStorage::setup(&pool).await?;
            make_durable(&pool).await?;
            run_queue(Apalis::new(SqliteStorage::new(&pool), hook), order).await
        }
        "redis" => {
            let storage: RedisStorage<Job> = RedisStorage::new(apalis_redis::connect(dsn).await?);
            let client = apalis_redis::Client::open(format!("{dsn}?protocol=resp3"))?;
            run_queue(Apalis::new(storage, is_tuned.then_some(client)), order).await
        }
        other => bail!("apalis has no back end for `{other}`"),
    }
}

/// Its `setup` leaves `synchronous = OFF` on one of the pool's connections.
async fn make_durable(pool: &SqlitePool) -> Result<()> {
    let mut held: Vec<sqlx::pool::PoolConnection<sqlx::Sqlite>> = Vec::new();
    while held.len() < pool.size() as usize {
        held.push(pool.acquire().await?);
    }
    for connection in &mut held {
        sqlx::query("PRAGMA synchronous = FULL").execute(&mut **connection).await?;
    }
    Ok(())
}
