//! Parses the location in a broker's DSN: `user:password@host:port/first/second`.

use super::dsn::unescape;

/// The parts of a location. This type has no `Debug`, since it may hold a password.
#[derive(Clone, Default)]
pub(crate) struct Address {
    /// The credentials before the `:`, or all of them if there is no `:`.
    pub(crate) user: Option<String>,
    pub(crate) password: Option<String>,
    /// `host:port`, or several with commas.
    pub(crate) hosts: String,
    pub(crate) path: Vec<String>,
}

impl Address {
    /// Parses a location. The credentials end at the last `@`, so that a password can hold `/` and
    /// `@` without escapes.
    pub(crate) fn parse(location: &str) -> Result<Self, String> {
        let (credentials, rest) = location.rsplit_once('@').unwrap_or(("", location));
        // The first `@` may end the credentials, and the last be in the path. Then the host is not
        // known.
        if credentials.split_once('@').is_some_and(|(_, after)| after.contains('/')) {
            return Err(
                "its DSN has more than one `@`; write those in a password or a name as `%40`"
                    .to_owned(),
            );
        }
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let given = |text: &str| (!text.is_empty()).then(|| unescape(text)).transpose();
        let path = path.trim_end_matches('/');
        Ok(Self {
            user: given(user)?,
            password: given(password)?,
            hosts: hosts.to_owned(),
            path: path
                .split('/')
                .filter(|_| !path.is_empty())
                .map(unescape)
                .collect::<Result<_, _>>()?,
        })
    }

    /// Fails if the path has more than `max_parts` parts. The error shows `example` as the DSN's
    /// form.
    pub(crate) fn limit_path(&self, max_parts: usize, example: &str) -> Result<(), String> {
        if self.path.len() <= max_parts {
            return Ok(());
        }
        Err(format!(
            "its DSN has too long a path; write it like `{example}`, and a `/` in a name as `%2F`"
        ))
    }

    /// The part of the path at this index, unless it is missing or empty.
    pub(crate) fn part(&self, at: usize) -> Option<String> {
        self.path.get(at).filter(|part| !part.is_empty()).cloned()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Host {
    pub(crate) name: String,
    pub(crate) port: u16,
}

impl Host {
    /// Parses `name`, `name:port` or `[::1]:port`. The error does not quote `text`, which is the
    /// password if the DSN lacks its `@`.
    pub(crate) fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        let refusal = || {
            "its DSN's host cannot be read; write it like `host:1234` or `[::1]:1234`".to_owned()
        };
        let (name, port) = match text.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')) {
            Some((name, port)) => {
                (name, port.parse().ok().filter(|port| *port > 0).ok_or_else(refusal)?)
            }
            None => (text, default_port),
        };
        let is_valid = match name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(inner) => inner.parse::<std::net::Ipv6Addr>().is_ok(),
            None => name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
        };
        let name = if name.is_empty() { "localhost" } else { name.trim_matches(['[', ']']) };
        is_valid.then(|| Self { name: name.to_ascii_lowercase(), port }).ok_or_else(refusal)
    }
}

impl std::fmt::Display for Host {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (open, close) = if self.name.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{open}{}{close}:{}", self.name, self.port)
    }
}
