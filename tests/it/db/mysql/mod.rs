//! The fixture for MySQL, and the tests that do not run on every database.

mod driver;
#[path = "../fixture.rs"]
pub mod fixture;
#[path = "../leases.rs"]
mod leases;
#[path = "../own_server.rs"]
mod own_server;

pub(crate) use server_tests as cases;

pub type Db = sqlx::MySql;
pub const KIND: &str = "mysql";
