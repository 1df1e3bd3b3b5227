//! Splits a DSN into its scheme, its location and its options.

use percent_encoding::percent_decode_str;

use crate::message::text::printable;
use crate::transport::is_scheme;

/// A DSN of the form `scheme://location?name=value&..`. This type has no `Debug`, since it may hold
/// a password.
///
/// Symfony Messenger's DSNs are not all URLs, so the location is left for the back end to read.
pub(crate) struct Dsn {
    pub(crate) scheme: String,
    location: String,
    query: String,
    /// Whether the DSN ends in `#insecure`, with which Rust's Redis driver skips the check of the
    /// certificate.
    pub(crate) is_insecure: bool,
}

impl Dsn {
    /// Parses a DSN. The errors do not quote `text`, since it may hold a password.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let Some((scheme, rest)) = text.trim().split_once(':').filter(|(s, _)| is_scheme(s)) else {
            return Err("its DSN does not start with a scheme; write it like `sqlite://queue.db` \
                        or `in-memory://`, without quotes"
                .to_owned());
        };
        let rest = rest.strip_prefix("//").unwrap_or(rest);
        let stem =
            rest.strip_suffix("#insecure").filter(|_| ["rediss", "valkeys"].contains(&scheme));
        // At the end of a path, `#insecure` is kept, since there it is part of the stream's stored
        // name.
        let is_in_path = |stem: &&str| {
            !stem.contains('?') && stem.rsplit('@').next().is_some_and(|it| it.contains('/'))
        };
        let rest = stem.filter(|stem| !is_in_path(stem)).unwrap_or(rest);
        // Symfony names the nodes of a Redis cluster as DSNs with commas between, each with its
        // options.
        let comma = format!(",{scheme}://");
        let (locations, queries): (Vec<&str>, Vec<&str>) =
            rest.split(&comma).map(|one| one.split_once('?').unwrap_or((one, ""))).unzip();
        Ok(Self {
            scheme: scheme.to_ascii_lowercase(),
            location: locations.join(&comma),
            query: queries.join("&"),
            is_insecure: stem.is_some(),
        })
    }

    /// The location with its `%` escapes intact.
    pub(crate) fn raw_location(&self) -> &str {
        &self.location
    }

    pub(crate) fn location(&self) -> Result<String, String> {
        unescape(&self.location)
    }

    pub(crate) fn options(&self) -> Result<Vec<(String, String)>, String> {
        // An unescaped `?` in a password makes the rest of it look like options.
        if self.query.contains('@') {
            return Err("its DSN has an `@` after the `?`; write `?` in a password as `%3F`, and \
                        `@` in an option as `%40`"
                .to_owned());
        }
        let pairs = self.query.split('&').filter(|pair| !pair.is_empty());
        pairs
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
            .map(|(name, value)| Ok((unescape(name)?, unescape(value)?)))
            .collect()
    }

    /// The DSN without its credentials, and without its options, which may hold further
    /// credentials.
    pub(crate) fn redacted(&self) -> String {
        let location = match self.location.rsplit_once('@') {
            _ if self.query.contains('@') => "***".to_owned(),
            Some((_, host)) => format!("***@{host}"),
            None => self.location.clone(),
        };
        printable(&format!("{}://{location}", self.scheme))
    }
}

pub(crate) fn unescape(text: &str) -> Result<String, String> {
    percent_decode_str(text).decode_utf8().map(Into::into).map_err(|_| {
        "its DSN has a `%` escape that is not UTF-8; write a plain `%` as `%25`".to_owned()
    })
}
