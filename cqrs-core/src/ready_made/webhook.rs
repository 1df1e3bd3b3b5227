//! The built-in [`CallWebhook`] message, which makes an HTTP request to a host from an allow-list.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use reqwest::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use reqwest::{Client, Method, Request, StatusCode, Url, redirect};
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::MAX_OUTPUT_BYTES;
use crate::message::text::{clip, printable};
use crate::{AppBuilder, BoxError, Unrecoverable};

const DEFAULT_TIMEOUT_MS: u64 = 30_000;

/// How many bytes of a failed response's body appear in the error.
const MAX_ERROR_BODY_BYTES: usize = 500;

/// Makes an HTTP request. Any status but 2xx is a failure.
///
/// A worker retries a failed connection, a timeout, and the statuses 408, 429 and 5xx. Redirects are
/// not followed and no proxy is used, so the request reaches the allowed host and no other. Errors
/// name the host alone, and the URL and the headers count as `#[redact]`, but the whole message is
/// stored in its queue.
#[derive(Clone, Serialize, Deserialize)]
#[must_use]
pub struct CallWebhook {
    method: String,
    url: String,
    #[serde(default)]
    headers: Vec<(String, String)>,
    #[serde(default)]
    body: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    timeout_ms: Option<u64>,
}

ready_made!(CallWebhook, "cqrs.call_webhook", hiding ["url", "headers"], Option<WebhookResponse>, WebhookResponse);

impl CallWebhook {
    /// Creates a request from a method and a URL, such as
    /// `("POST", "https://hooks.example.com/paid")`.
    pub fn new(method: impl Into<String>, url: impl Into<String>) -> Self {
        Self {
            method: method.into(),
            url: url.into(),
            headers: Vec::new(),
            body: String::new(),
            timeout_ms: None,
        }
    }

    /// Adds a header.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    /// Sets the body.
    pub fn body(mut self, body: impl Into<String>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets the timeout for the request and its response together. Default: 30 s.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.timeout_ms = Some(limit.as_millis().try_into().unwrap_or(u64::MAX));
        self
    }
}

impl fmt::Debug for CallWebhook {
    /// Shows only the method, because the URL or a header may hold a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CallWebhook").field("method", &self.method).finish_non_exhaustive()
    }
}

/// A successful response. The first MiB of its body is kept, read as UTF-8.
#[derive(Clone, Debug, Serialize)]
pub struct WebhookResponse {
    status: u16,
    body: String,
}

impl WebhookResponse {
    /// Returns the HTTP status code.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// Returns the body of the response.
    pub fn body(&self) -> &str {
        &self.body
    }
}

#[derive(Clone, Default)]
struct AllowedHosts {
    hosts: Vec<String>,
    client: OnceCell<Client>,
}

impl AppBuilder {
    /// Enables [`CallWebhook`] for these hosts. `"example.com"` allows ports 80 and 443, and
    /// `"example.com:8443"` allows only that port.
    #[track_caller]
    pub fn allow_webhooks(self, hosts: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.allow(
            |allowed: &mut AllowedHosts| {
                allowed.hosts.extend(hosts.into_iter().map(|host| host.as_ref().to_lowercase()))
            },
            call_webhook,
        )
    }
}

async fn call_webhook(
    message: CallWebhook,
    allowed: Arc<AllowedHosts>,
) -> Result<Option<WebhookResponse>, BoxError> {
    let (url, host) = allowed.check(&message.url).map_err(Unrecoverable::new)?;
    // Keep no idle connections, since one could outlive the runtime that opened it.
    let build = async || {
        Client::builder()
            .redirect(redirect::Policy::none())
            .no_proxy()
            .pool_max_idle_per_host(0)
            .build()
    };
    let client = allowed.client.get_or_try_init(build).await?;
    let request = request(client, url, message).map_err(Unrecoverable::new)?;

    let exchange = async {
        let mut response = client.execute(request).await?;
        let mut body = Vec::new();
        while body.len() < MAX_OUTPUT_BYTES
            && let Some(chunk) = response.chunk().await?
        {
            body.extend_from_slice(&chunk[..chunk.len().min(MAX_OUTPUT_BYTES - body.len())]);
        }
        Ok((response.status(), String::from_utf8_lossy(&body).into_owned()))
    };
    let (status, body) = exchange
        .await
        .map_err(|error: reqwest::Error| Unreachable(host.clone(), error.without_url()))?;
    if status.is_success() {
        return Ok(Some(WebhookResponse { status: status.as_u16(), body }));
    }
    let text =
        format!("`{host}` answered {status}: {}", printable(&clip(&body, MAX_ERROR_BODY_BYTES)));
    let is_retryable = status.is_server_error()
        || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
    Err(if is_retryable { text.into() } else { Unrecoverable::new(text).into() })
}

impl AllowedHosts {
    /// Checks `url` against the allow-list. Returns the parsed URL and its host, which includes the
    /// port unless that is the scheme's default.
    fn check(&self, url: &str) -> Result<(Url, String), String> {
        let url = Url::parse(url)
            .map_err(|error| format!("the webhook's URL cannot be read: {error}"))?;
        let name = url
            .host_str()
            .filter(|_| matches!(url.scheme(), "http" | "https"))
            .ok_or("a webhook's URL must begin with `https://` or `http://`")?;
        let with_port = format!("{name}:{}", url.port_or_known_default().unwrap_or_default());
        let host = if url.port().is_some() { with_port.clone() } else { name.to_owned() };
        if !self.hosts.iter().any(|allowed| *allowed == host || *allowed == with_port) {
            return Err(format!(
                "the host `{host}` is not allowed; add it to `.allow_webhooks(..)`"
            ));
        }
        Ok((url, host))
    }
}

fn request(client: &Client, url: Url, message: CallWebhook) -> Result<Request, String> {
    let method: Method = message
        .method
        .to_uppercase()
        .parse()
        .map_err(|_| format!("`{}` is not an HTTP method", printable(&message.method)))?;
    let limit = Duration::from_millis(message.timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS))
        .min(crate::transport::units::MAX_DURATION);
    let builder = message
        .headers
        .into_iter()
        .fold(client.request(method, url), |builder, (name, value)| builder.header(name, value));
    let request =
        builder.timeout(limit).body(message.body).build().map_err(
            |_| "a header's name or value holds a character that HTTP does not allow there",
        )?;
    // Reject the headers with which a message could reach another site at the same address, or
    // smuggle in a second request.
    match [HOST, CONTENT_LENGTH, TRANSFER_ENCODING]
        .iter()
        .find(|name| request.headers().contains_key(*name))
    {
        Some(name) => {
            Err(format!("the header `{name}` is set from the URL and the body; leave it out"))
        }
        None => Ok(request),
    }
}

/// A connection error or a timeout, with the host that was called.
#[derive(Debug)]
struct Unreachable(String, reqwest::Error);

impl fmt::Display for Unreachable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the call to `{}` {}",
            self.0,
            if self.1.is_timeout() { "timed out" } else { "failed" }
        )
    }
}

impl std::error::Error for Unreachable {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.1)
    }
}
