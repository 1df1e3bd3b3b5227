//! The fixture for MySQL, and the tests that do not run on every database.

#[path = "../app_pool.rs"]
mod app_pool;
mod auto_increment;
mod driver;
#[path = "../fixture.rs"]
pub mod fixture;
#[path = "../grants.rs"]
mod grants;
#[path = "../leases.rs"]
mod leases;
#[path = "../outages.rs"]
mod outages;
#[path = "../own_server.rs"]
mod own_server;
mod own_server_limits;
#[path = "../proxied.rs"]
pub mod proxied;
#[path = "../round_trips.rs"]
mod round_trips;

pub(crate) use server_tests as cases;

pub type Db = sqlx::MySql;
pub const KIND: &str = "mysql";
