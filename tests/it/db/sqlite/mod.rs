//! The fixture for SQLite, and the tests that do not run on every database.

mod driver;
#[path = "../fixture.rs"]
pub mod fixture;

pub(crate) use tests as cases;

pub type Db = sqlx::Sqlite;
pub const KIND: &str = "sqlite";
