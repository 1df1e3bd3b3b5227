//! The options of a `mysql://` DSN.

use sqlx::mysql::MySqlConnectOptions;

use super::Query;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::config::units;

const DRIVER_OPTIONS: &[&[&str]] = &[
    &["ssl-mode", "sslmode"],
    &["ssl-ca", "sslca"],
    &["ssl-cert", "sslcert"],
    &["ssl-key", "sslkey"],
    &["tls-sni-servername"],
    &["statement-cache-capacity"],
    &["socket", "unix_socket"],
];

/// These make no difference: the toolkit's statements compare bytes and use UTC, and it always
/// reconnects.
const IGNORED_OPTIONS: &[&str] = &["collation", "timezone", "time-zone", "reconnect"];

pub(crate) fn read(dsn: &Dsn, options: &mut OptionReader) -> Result<MySqlConnectOptions, String> {
    let mut query = Query::read(options, DRIVER_OPTIONS);
    options.ignore(IGNORED_OPTIONS);
    // Node's driver takes JSON here.
    let mode = options.take(&["ssl", "useSSL"], |text| match text.replace(' ', "").as_str() {
        r#"{"rejectUnauthorized":true}"# => Ok(Some("VERIFY_IDENTITY")),
        r#"{"rejectUnauthorized":false}"# => Ok(Some("REQUIRED")),
        _ => units::switch(text).map(|is_on| is_on.then_some("REQUIRED")),
    });
    let by_prisma =
        super::is_strict(options).map(|is| if is { "VERIFY_IDENTITY" } else { "REQUIRED" });
    if let Some(mode) = by_prisma.or(mode.flatten()).filter(|_| query.get("ssl-mode").is_none()) {
        query.set("ssl-mode", mode);
    }
    query.parse("mysql", dsn)
}
