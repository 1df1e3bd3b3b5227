//! Turns the DSN of a database with a server into a URL for its driver.
//!
//! The options of the usual clients, and those in the URLs that hosting providers hand out, keep
//! their meaning. An option that cannot be honoured is ignored if nothing depends on it, and gets a
//! warning otherwise.

#[cfg(feature = "mysql")]
pub(crate) mod mysql;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;

use std::str::FromStr;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::message::text::printable;
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::OptionReader;
use crate::transport::config::timeouts;

/// The driver's options, under its own names.
#[derive(Default)]
struct Query(Vec<(String, String)>);

impl Query {
    /// Takes the options that the driver knows. Each entry of `known` lists one option's spellings,
    /// with the driver's first.
    fn read(options: &mut OptionReader, known: &[&[&'static str]]) -> Self {
        // Doctrine's and Prisma's options for a pool, which a transport does not have.
        options.ignore(&[
            "charset",
            "serverVersion",
            "connection_limit",
            "pool_timeout",
            "socket_timeout",
        ]);
        let given =
            known.iter().filter_map(|names| Some((names[0].to_owned(), options.text(names)?)));
        Self(given.collect())
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    fn remove(&mut self, name: &str) {
        self.0.retain(|(known, _)| known != name);
    }

    fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.0.push((name.to_owned(), value.to_owned()));
    }

    fn parse<O: FromStr<Err = sqlx::Error>>(&self, scheme: &str, dsn: &Dsn) -> Result<O, String> {
        // A `/` or `#` in a password would make the rest of it a database's name, which errors
        // repeat.
        const IN_CREDENTIALS: &AsciiSet = &NON_ALPHANUMERIC.remove(b'%').remove(b':');
        let location = match dsn.raw_location().rsplit_once('@') {
            Some((credentials, host)) => {
                format!("{}@{host}", utf8_percent_encode(credentials, IN_CREDENTIALS))
            }
            None => dsn.raw_location().to_owned(),
        };
        let escaped = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let pairs: Vec<String> = self
            .0
            .iter()
            .map(|(name, value)| format!("{}={}", escaped(name), escaped(value)))
            .collect();
        format!("{scheme}://{location}?{}", pairs.join("&")).parse().map_err(|error: sqlx::Error| {
            let cause = std::error::Error::source(&error).map_or_else(|| error.to_string(), ToString::to_string);
            format!("its DSN cannot be read: {}; write it like `{scheme}://user:password@host:port/database`", printable(&cause))
        })
    }
}

pub(crate) fn connect_timeout(options: &mut OptionReader) -> Duration {
    timeouts::timeout(options, "connect_timeout").unwrap_or(timeouts::CONNECT_TIMEOUT)
}

/// Prisma's `sslaccept`: whether the server's certificate has to be checked.
fn is_strict(options: &mut OptionReader) -> Option<bool> {
    options.take(&["sslaccept"], |text| match text {
        "strict" => Ok(true),
        "accept_invalid_certs" => Ok(false),
        _ => Err("it is either `strict` or `accept_invalid_certs`".to_owned()),
    })
}
