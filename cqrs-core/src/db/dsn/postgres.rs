//! The options of a `postgres://` DSN.

use sqlx::postgres::PgConnectOptions;

use super::Query;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::config::units;

const DRIVER_OPTIONS: &[&[&str]] = &[
    &["sslmode", "ssl-mode"],
    &["sslrootcert", "ssl-root-cert", "ssl-ca"],
    &["sslcert", "ssl-cert"],
    &["sslkey", "ssl-key"],
    &["statement-cache-capacity", "statement_cache_size"],
    &["host"],
    &["hostaddr"],
    &["port"],
    &["dbname"],
    &["user"],
    &["password"],
    &["application_name", "fallback_application_name"],
    &["options"],
];

/// Options of libpq, and Supabase's marker. They change neither the data nor who can read it.
const IGNORED_OPTIONS: &[&str] = &[
    "client_encoding",
    "keepalives",
    "keepalives_count",
    "keepalives_idle",
    "keepalives_interval",
    "krbsrvname",
    "load_balance_hosts",
    "sslcompression",
    "sslnegotiation",
    "sslsni",
    "supa",
    "target_session_attrs",
    "tcp_user_timeout",
];

/// libpq's protections that the driver lacks, each with the values that do not ask for it.
const PROTECTIONS: &[(&str, &[&str])] = &[
    ("channel_binding", &["disable", "prefer"]),
    ("gssencmode", &["disable", "prefer"]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("sslcertmode", &["allow", "disable"]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
];

pub(crate) fn read(dsn: &Dsn, options: &mut OptionReader) -> Result<PgConnectOptions, String> {
    let mut query = Query::read(options, DRIVER_OPTIONS);
    options.ignore(IGNORED_OPTIONS);
    for (path, value) in options.group("options") {
        query.set(&format!("options[{}]", path.join("][")), &value);
    }
    if let Some(schema) = options.text(&["schema", "currentSchema"]).filter(|name| name != "public")
    {
        query.set("options[search_path]", &schema);
    }
    read_tls(&mut query, options);
    query.parse("postgres", dsn)
}

fn read_tls(query: &mut Query, options: &mut OptionReader) {
    let wants_tls = options.take(&["ssl"], units::switch) == Some(true);
    // The driver trusts the system's authorities anyway.
    let trusts_system = query.get("sslrootcert") == Some("system");
    if trusts_system {
        query.remove("sslrootcert");
    }
    let mut asks_for_more = false;
    for (name, harmless) in PROTECTIONS {
        let is_asked = |value: &String| !value.is_empty() && !harmless.contains(&value.as_str());
        if options.text(&[name]).filter(is_asked).is_some() {
            asks_for_more |= ["channel_binding", "gssencmode"].contains(name);
            options.warn(format!(
                "`{name}` asks for a protection that the driver lacks, so it is not enforced; `sslmode=verify-full` proves the server's identity"
            ));
        }
    }
    match (super::is_strict(options), query.get("sslmode")) {
        (Some(true), _) => query.set("sslmode", "verify-full"),
        (_, None) if trusts_system => query.set("sslmode", "verify-full"),
        // A DSN that asks for more than TLS must not fall back to less.
        (_, None) if wants_tls || asks_for_more => query.set("sslmode", "require"),
        (_, Some("no-verify")) => query.set("sslmode", "require"),
        _ => {}
    }
}
