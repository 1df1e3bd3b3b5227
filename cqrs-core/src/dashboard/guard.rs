//! The dashboard's access control: a middleware that checks the host, the origin and the token of
//! each request, and adds security headers to each response.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use subtle::ConstantTimeEq;

use super::DashboardState;
use super::api::ErrorResponse;

/// Required on writes. Another site can add a header to a request only with the server's consent
/// (CORS), which the dashboard never gives.
const CSRF_HEADER: &str = "x-cqrs-dashboard";

const SECURITY_HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

#[derive(Clone, Default)]
pub(super) struct AccessRules {
    pub(super) allows_writes: bool,
    pub(super) token: Option<String>,
    hosts: Vec<String>,
}

pub(super) async fn admit(
    State(state): State<Arc<DashboardState>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match state.rules.check(&request) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    if response.status() == StatusCode::UNAUTHORIZED {
        let login = HeaderValue::from_static("Basic realm=\"dashboard\", charset=\"UTF-8\"");
        response.headers_mut().insert(header::WWW_AUTHENTICATE, login);
    }
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

impl AccessRules {
    /// Accepts a host name, or a whole URL from which it takes the host.
    pub(super) fn allow_host(&mut self, name: &str) {
        let name = name.trim();
        let name = name.split_once("://").map_or(name, |(_, rest)| rest);
        self.hosts.push(name.split('/').next().unwrap_or(name).to_lowercase());
    }

    fn check(&self, request: &Request) -> Result<(), ErrorResponse> {
        // A header that is not valid text counts as present, and matches nothing.
        let read =
            |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
        let host =
            read("host").or(request.uri().authority().map(Authority::as_str)).unwrap_or_default();
        if !self.is_own(host) {
            return Err(ErrorResponse::forbidden(
                "The dashboard does not answer to this host name. If it is yours, add it with `--allow-host` or `Dashboard::allow_host`.",
            ));
        }
        let is_here = |origin: &str| {
            let (_, origin) = origin.split_once("://").unwrap_or_default();
            !origin.is_empty()
                && self
                    .hosts
                    .iter()
                    .map(String::as_str)
                    .chain([host])
                    .any(|own| own.eq_ignore_ascii_case(origin))
        };
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        let is_link = is_read && request.uri().path() == "/";
        if !read("origin").is_none_or(is_here)
            || !(is_link
                || read("sec-fetch-site")
                    .is_none_or(|site| ["same-origin", "none"].contains(&site)))
        {
            return Err(ErrorResponse::forbidden(
                "The dashboard answers only its own page. Behind a proxy, add the public host name with `--allow-host` or `Dashboard::allow_host`.",
            ));
        }
        if let Some(token) = &self.token
            && !read("authorization")
                .and_then(secret)
                .is_some_and(|it| it.ct_eq(token.as_bytes()).into())
        {
            let text = "Sign in with any name, and the dashboard's token as the password.";
            return Err(ErrorResponse(StatusCode::UNAUTHORIZED, text.to_owned()));
        }
        if is_read {
            Ok(())
        } else if !self.allows_writes {
            Err(ErrorResponse::forbidden(
                "The dashboard is read-only. Turn writes on with `--allow-writes` or `Dashboard::allow_writes`.",
            ))
        } else if read(CSRF_HEADER).is_none() {
            Err(ErrorResponse::forbidden(format!(
                "A write needs the header `{CSRF_HEADER}`, which the dashboard's page sends."
            )))
        } else {
            Ok(())
        }
    }

    /// Whether `host` is allowed. IP addresses and `localhost` always are, since an attacker cannot
    /// point them elsewhere as with a DNS name.
    fn is_own(&self, host: &str) -> bool {
        let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else {
            return false;
        };
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || self
                .hosts
                .iter()
                .any(|own| own.eq_ignore_ascii_case(name) || own.eq_ignore_ascii_case(host))
    }
}

/// The Bearer token or the Basic password in an `Authorization` header.
fn secret(authorization: &str) -> Option<Vec<u8>> {
    let (scheme, value) = authorization.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.trim().into());
    }
    let login =
        STANDARD.decode(value.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    Some(login[login.iter().position(|byte| *byte == b':')? + 1..].into())
}
