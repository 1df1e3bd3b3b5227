//! The order service's handlers, and a run that places a few orders.

use cqrs_core::prelude::*;
use serde::{Deserialize, Serialize};

use super::Db;

const TABLES: &str = "
    CREATE TABLE IF NOT EXISTS example_orders (id TEXT PRIMARY KEY, quantity BIGINT NOT NULL);
    CREATE TABLE IF NOT EXISTS example_invoices (order_id TEXT NOT NULL, cents BIGINT NOT NULL);
    DELETE FROM example_orders;
    DELETE FROM example_invoices;
";

const STOCK: i64 = 5;

struct PlaceOrder {
    id: &'static str,
    quantity: i64,
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct WriteInvoice {
    order: String,
    cents: i64,
}

struct Totals;

/// The order and the message commit together, or neither does.
#[command_handler]
async fn place_order(
    order: PlaceOrder,
    tx: Tx<Db>,
    invoices: Dispatch<WriteInvoice>,
) -> anyhow::Result<()> {
    sqlx::query("INSERT INTO example_orders VALUES ($1, $2)")
        .bind(order.id)
        .bind(order.quantity)
        .execute(&tx)
        .await?;
    invoices
        .dispatch(WriteInvoice { order: order.id.to_owned(), cents: 450 * order.quantity })
        .await?;

    let sold: i64 = sqlx::query_scalar("SELECT CAST(sum(quantity) AS BIGINT) FROM example_orders")
        .fetch_one(&tx)
        .await?;
    anyhow::ensure!(sold <= STOCK, "only {} left", STOCK - (sold - order.quantity));
    Ok(())
}

/// The invoice's row commits with the message's acknowledgement, so a retry cannot write a second one.
#[command_handler(retry_delay = "10ms")]
async fn write_invoice(invoice: WriteInvoice, tx: Tx<Db>, context: Context) -> anyhow::Result<()> {
    sqlx::query("INSERT INTO example_invoices VALUES ($1, $2)")
        .bind(&invoice.order)
        .bind(invoice.cents)
        .execute(&tx)
        .await?;
    println!("invoice for {}, attempt {}", invoice.order, context.attempt());
    anyhow::ensure!(context.attempt() > 1, "the printer is warming up");
    Ok(())
}

#[query_handler]
async fn totals(_: Totals, tx: Tx<Db>) -> sqlx::Result<(i64, i64)> {
    sqlx::query_as(
        "SELECT (SELECT count(*) FROM example_orders), (SELECT count(*) FROM example_invoices)",
    )
    .fetch_one(&tx)
    .await
}

pub async fn run(url: &str) -> anyhow::Result<()> {
    let pool = sqlx::Pool::<Db>::connect(url).await?;
    sqlx::raw_sql(TABLES).execute(&pool).await?;
    let app = App::builder().only_modules([module_path!()]).database(pool).install()?;

    for (id, quantity) in [("A-1", 3), ("A-2", 4), ("A-3", 2)] {
        match command_bus().dispatch(PlaceOrder { id, quantity }).await {
            Ok(()) => println!("{id} is placed"),
            Err(error) => println!("{id} is rolled back: {error}"),
        }
    }
    app.worker().until_empty().run().await?;
    let (orders, invoices) = query_bus().ask(Totals).await?;
    println!("{orders} orders, {invoices} invoices");
    Ok(())
}
