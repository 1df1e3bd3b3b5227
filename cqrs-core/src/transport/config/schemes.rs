//! Maps the scheme of a DSN to a built-in back end.

use crate::message::text::suggest;

/// For each back end: its canonical scheme, which also names its cargo feature; whether that
/// feature is on; and its other schemes.
const SCHEMES: [(&str, bool, &[&str]); 10] = [
    ("sqlite", cfg!(feature = "sqlite"), &[]),
    ("postgres", cfg!(feature = "postgres"), &["postgresql", "pgsql"]),
    ("mysql", cfg!(feature = "mysql"), &["mariadb"]),
    ("doctrine", cfg!(feature = "_sql"), &[]),
    (
        "redis",
        cfg!(feature = "redis"),
        &["rediss", "valkey", "valkeys", "redis+unix", "valkey+unix"],
    ),
    ("amqp", cfg!(feature = "amqp"), &["amqps"]),
    ("beanstalkd", cfg!(feature = "beanstalkd"), &[]),
    ("sqs", cfg!(feature = "sqs"), &["https"]),
    ("in-memory", true, &[]),
    ("sync", true, &[]),
];

pub(crate) fn is_scheme(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-._".contains(c))
}

/// The canonical scheme for the one that was `typed`. `custom` are the schemes that the program has
/// registered, which the error suggests too.
pub(crate) fn built_in<'a>(
    typed: &str,
    custom: impl Iterator<Item = &'a str>,
) -> Result<&'static str, String> {
    match SCHEMES.iter().find(|(name, _, others)| *name == typed || others.contains(&typed)) {
        Some((name, true, _)) => Ok(name),
        Some(("doctrine", ..)) => {
            Err("`doctrine://` needs the `sqlite`, `postgres` or `mysql` feature of cqrs-core"
                .to_owned())
        }
        Some((name, ..)) => Err(format!(
            "`{typed}://` needs the `{name}` feature of cqrs-core; enable it, or give the transport another DSN"
        )),
        None => {
            let all: Vec<&str> = custom.chain(SCHEMES.map(|(name, ..)| name)).collect();
            Err(format!("there is no back end for the scheme `{typed}`; {}", suggest(typed, all)))
        }
    }
}
