//! A web service with its worker and the dashboard, all in one process.
//!
//! ```sh
//! curl -i localhost:3000/orders --json '{"sku": "tea", "quantity": 2, "card": "4242"}'
//! curl localhost:3000/orders/1
//! curl -i -X POST localhost:3000/exports    # then poll the location that it gives
//! ```
//!
//! A card that ends in 0002 is declined, and shows among the dashboard's failed messages. The data
//! is in a temporary file, and the variable `PORT` replaces 3000.

mod export;
mod routes;
mod shop;

use cqrs_core::dashboard::Dashboard;
use cqrs_core::prelude::*;
use sqlx::SqlitePool;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let pool =
        SqlitePool::connect(&format!("sqlite://{}/shop.db?mode=rwc", folder.path().display()))
            .await?;
    sqlx::raw_sql(shop::TABLES).execute(&pool).await?;
    let app = App::builder().provide(pool.clone()).database(pool).profiler(1000).install()?;

    // The server listens on loopback only. On any other address, put the dashboard behind a login or a `token`.
    let dashboard = Dashboard::new(&app).allow_writes().router();
    let router = routes::router(app.clone()).nest_service("/admin/bus", dashboard);
    let port = std::env::var("PORT").map_or(Ok(3000), |port| port.parse())?;
    let listener = TcpListener::bind(("127.0.0.1", port)).await?;

    // The server and the worker both stop on a signal, or when the other ends. Each finishes what it has begun.
    let stop = CancellationToken::new();
    cancel_at_signal(stop.clone())?;
    println!("The dashboard is at http://{}/admin/bus/", listener.local_addr()?);
    let serve = async {
        let _guard = stop.drop_guard_ref();
        axum::serve(listener, router).with_graceful_shutdown(stop.clone().cancelled_owned()).await
    };
    let work = async {
        let _guard = stop.drop_guard_ref();
        app.worker().stop_when(stop.clone().cancelled_owned()).run().await
    };
    let (served, report) = tokio::join!(serve, work);
    served?;
    println!("{}", report?);
    app.close().await;
    Ok(())
}

fn cancel_at_signal(stop: CancellationToken) -> std::io::Result<()> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, stop) = (signal(SignalKind::terminate())?, stop.clone());
        tokio::spawn(async move { terminate.recv().await.inspect(|()| stop.cancel()) });
    }
    tokio::spawn(async move { tokio::signal::ctrl_c().await.inspect(|()| stop.cancel()) });
    Ok(())
}
