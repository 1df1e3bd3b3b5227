//! The recipe of `docs/multi-tenancy.md`, on PostgreSQL, with a user to whom the policies apply.

use cqrs_core::BoxError;

use crate::db::postgres::fixture::*;

#[derive(Clone, Stamp, Serialize, Deserialize)]
#[stamp(propagate, store, name = "RlsTenant")]
struct Tenant(String);

struct TenantDb(Tx<Db>);

async fn enter_tenant(context: Context, tx: Tx<Db>) -> Result<TenantDb, BoxError> {
    let tenant =
        context.stamp::<Tenant>().ok_or(Unrecoverable::new("the message has no tenant"))?;
    sqlx::query("SELECT set_config('app.tenant', $1, true)").bind(&tenant.0).execute(&tx).await?;
    Ok(TenantDb(tx))
}

#[as_message]
#[derive(Event, Serialize, Deserialize)]
struct Booked(i64);

#[derive(Default)]
struct Booking;

impl Aggregate for Booking {
    const NAME: &'static str = "booking";
    type Event = Booked;

    fn apply(&mut self, _: &Booked) {}
}

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Book(i64);

#[command_handler]
async fn book(
    Book(number): Book,
    db: &TenantDb,
    bookings: Repository<Booking>,
) -> anyhow::Result<()> {
    write(&db.0, number).await?;
    Ok(bookings.append(number, 0, [Booked(number)]).await.map(drop)?)
}

#[projection(name = "bookings")]
async fn project(event: &Stored<Booked>, db: &TenantDb) -> sqlx::Result<()> {
    write(&db.0, -event.0).await
}

struct List;

#[query_handler]
async fn list(_: List, db: &TenantDb) -> sqlx::Result<Vec<i64>> {
    read(&db.0).await
}

async fn each_tenant_sees_what_its_workers_and_projections_have_written() {
    let db = TestDb::new().await;
    let user = format!("user_{}", fastrand::u32(..));
    db.execute(&format!(
        "CREATE USER {user} PASSWORD 'test-secret'; GRANT ALL ON SCHEMA public TO {user}; GRANT ALL ON effects TO {user};
         ALTER TABLE effects ADD tenant TEXT NOT NULL DEFAULT '', ENABLE ROW LEVEL SECURITY;
         ALTER TABLE effects ALTER tenant SET DEFAULT current_setting('app.tenant');
         CREATE POLICY own ON effects USING (tenant = current_setting('app.tenant', true))"
    ))
    .await;
    let pool =
        Pool::<Db>::connect(&db.database.dsn("").replacen("tester", &user, 1)).await.unwrap();
    let app = builder!().database(pool.clone()).provide_per_message(enter_tenant).build().unwrap();

    let tenants =
        [("acme", [1, 3]), ("o'hara", [2, 4])].map(|(name, it)| (Tenant(name.into()), it));
    for (tenant, numbers) in &tenants {
        app.command_bus()
            .with_stamps(tenant.clone())
            .dispatch_all(numbers.map(Book))
            .await
            .unwrap();
    }
    app.command_bus().dispatch(Book(5)).await.unwrap();
    let report = drain(&app).await;
    assert_eq!((report.handled(), report.failed(), report.retried()), (4, 1, 0));
    for (tenant, [one, other]) in tenants {
        let seen = app.query_bus().with_stamps(tenant).ask(List).await.unwrap();
        assert_eq!(seen, [-other, -one, one, other]);
    }
    assert!(sqlx::query("SELECT n FROM effects").fetch_all(&pool).await.unwrap().is_empty());
}

cases![each_tenant_sees_what_its_workers_and_projections_have_written];
