//! Reads the endpoint, the account and the credentials from an SQS DSN, creates the client, and
//! explains its errors.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use aws_sdk_sqs::Client;
use aws_sdk_sqs::config::retry::RetryConfig;
use aws_sdk_sqs::config::timeout::TimeoutConfig;
use aws_sdk_sqs::config::{
    BehaviorVersion, Builder, Credentials, Region, StalledStreamProtectionConfig,
};
use aws_sdk_sqs::error::{ProvideErrorMetadata, SdkError};

use crate::deadline::within;
use crate::message::markers::causes;
use crate::message::text::printable;
use crate::transport::backends::connection::LazyConnection;
use crate::transport::backends::watchdog::Watchdog;
use crate::transport::config::address::{Address, Host};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::{OptionReader, name};
use crate::transport::config::timeouts::CONNECT_TIMEOUT;
use crate::transport::{TransportError, TransportErrorKind, TransportResult};

/// Symfony's default region, for a DSN and an environment that name none.
const DEFAULT_REGION: &str = "eu-west-1";

const HTTPS_PORT: u16 = 443;

/// The longest wait that SQS allows in a receive call.
pub(super) const MAX_LONG_POLL: Duration = Duration::from_secs(20);

/// Keeps the SDK's own retries, as after throttling, within a call's deadline.
const INITIAL_BACKOFF: Duration = Duration::from_millis(100);

pub(super) struct Account {
    /// The account id of the queue's owner.
    pub(super) owner: Option<String>,
    region: Option<String>,
    endpoint: Option<String>,
    /// The DSN's credentials. Without them, the SDK looks in the environment, the profile and the
    /// machine's role.
    keys: Option<Credentials>,
    /// The queue's URL, if the DSN has all its parts.
    pub(super) queue_url: Option<String>,
    pub(super) connect_timeout: Duration,
    pub(super) response_timeout: Duration,
    pub(super) watchdog: Arc<Watchdog>,
    pool: LazyConnection<Pool>,
}

/// A client, and so its pool of connections.
struct Pool {
    client: Client,
    /// Whether a call has ended. The first also has to connect and to find the credentials.
    is_warm: AtomicBool,
}

impl Account {
    /// Reads the DSN. Also returns the queue's name, if the DSN's path has it.
    pub(super) fn read(
        dsn: &Dsn,
        options: &mut OptionReader,
    ) -> Result<(Self, Option<String>), String> {
        let mut address = Address::parse(dsn.raw_location())?;
        address.limit_path(2, "sqs://default/account/queue")?;
        let host = Host::parse(&address.hosts, HTTPS_PORT)?;
        let labels: Vec<&str> = host.name.split('.').collect();
        let in_host = match labels[..] {
            ["sqs", region, "amazonaws", "com", ..] => Some(region),
            _ if dsn.scheme == "https" => {
                return Err("the only `https://` DSN is a queue's URL, such as `https://sqs.eu-west-1.amazonaws.com/123456789012/mail`; for another endpoint write `sqs://host`".to_owned());
            }
            _ => None,
        };
        let protocol = |mode: &str| match mode {
            "disable" => Ok("http"),
            "require" | "verify-full" => Ok("https"),
            _ => Err("it is either `disable` or `require`".to_owned()),
        };
        let protocol = options.take(&["sslmode"], protocol).unwrap_or("https");
        let is_own = !matches!(address.hosts.as_str(), "" | "default");
        let url = |text: &str| match text.split_once("://") {
            Some(("http" | "https", rest)) if !rest.is_empty() && !rest.contains('@') => {
                Ok(text.to_owned())
            }
            _ => Err("write it like `https://host:port`".to_owned()),
        };
        let endpoint = options.take(&["endpoint"], url);

        let mut secret =
            |option: &'static str| options.text(&[option]).filter(|text| !text.is_empty());
        let key = secret("access_key");
        let password = secret("secret_key");
        let token = secret("session_token");
        let keys = match (address.user.take().or(key), address.password.take().or(password)) {
            (Some(key), Some(password)) => {
                Some(Credentials::new(key, password, token, None, "dsn"))
            }
            (None, None) => None,
            _ => {
                return Err(
                    "it has only one of `access_key` and `secret_key`; give both, or neither"
                        .to_owned(),
                );
            }
        };
        let queue = address.path.pop();
        let owner = address.path.pop();
        let queue_url = (owner.as_ref().zip(queue.as_ref()).filter(|_| is_own))
            .map(|(owner, queue)| format!("{protocol}://{}/{owner}/{queue}", address.hosts));
        let account = Self {
            owner: owner.or(options.take(&["account"], name)),
            region: in_host.map(str::to_owned).or(options.take(&["region"], name)),
            endpoint: endpoint
                .or_else(|| is_own.then(|| format!("{protocol}://{}", address.hosts))),
            queue_url,
            connect_timeout: CONNECT_TIMEOUT,
            response_timeout: CONNECT_TIMEOUT,
            watchdog: Arc::default(),
            pool: LazyConnection::new(),
            keys,
        };
        Ok((account, queue))
    }

    pub(super) fn identity(&self) -> String {
        format!("{:?} {:?} {:?}", self.endpoint, self.region, self.owner)
    }

    /// Makes a call that sends `bytes`, and that may block at the server for `wait`.
    ///
    /// If the call misses its deadline, the pool's other connections may be silent too. So the pool
    /// is replaced, and the call is made once more.
    pub(super) async fn call<T, E, F: Future<Output = Result<T, SdkError<E>>>>(
        &self,
        bytes: usize,
        wait: Duration,
        call: impl Fn(Client) -> F,
    ) -> Result<T, SdkError<E>> {
        let _in_flight = self.watchdog.expect(bytes);
        let mut missed: Option<std::io::Error> = None;
        loop {
            let opened = self.pool.get(|_| true, self.open_pool()).await;
            let (pool, _) = opened.map_err(SdkError::construction_failure)?;
            let is_warm = pool.is_warm.load(Ordering::Relaxed);
            let start_up = if is_warm { Duration::ZERO } else { self.connect_timeout };
            let answer = async { Ok(on_heap(|| call(pool.client.clone())).await) };
            match self.watchdog.watch(self.response_timeout + wait + start_up, answer).await {
                Ok(answer) => {
                    pool.is_warm.store(true, Ordering::Relaxed);
                    return match (answer, missed) {
                        // The first try may have gone through.
                        (Err(SdkError::DispatchFailure(_)), Some(first)) => {
                            Err(SdkError::timeout_error(first))
                        }
                        (answer, _) => answer,
                    };
                }
                Err(error) => {
                    self.pool.discard(&pool);
                    if !is_warm || missed.is_some() {
                        return Err(SdkError::timeout_error(error));
                    }
                    missed = Some(error);
                }
            }
        }
    }

    async fn open_pool(&self) -> TransportResult<Pool> {
        let loading = async { std::io::Result::Ok(on_heap(|| self.client()).await) };
        let client = within(self.connect_timeout, loading).await.map_err(|error| {
            TransportError::new(format!("cannot load the AWS configuration: {error}"))
        })?;
        Ok(Pool { client, is_warm: AtomicBool::new(false) })
    }

    async fn client(&self) -> Client {
        let from_environment = || {
            ["AWS_REGION", "AWS_DEFAULT_REGION"].iter().find_map(|name| std::env::var(name).ok())
        };
        let region = Region::new(
            self.region.clone().or_else(from_environment).unwrap_or(DEFAULT_REGION.into()),
        );
        let mut config = match &self.keys {
            Some(keys) => Builder::new()
                .behavior_version(BehaviorVersion::latest())
                .region(region)
                .credentials_provider(keys.clone()),
            None => Builder::from(
                &aws_config::defaults(BehaviorVersion::latest()).region(region).load().await,
            ),
        };
        if let Some(endpoint) = &self.endpoint {
            config = config.endpoint_url(endpoint);
        }
        let timeouts = TimeoutConfig::builder().connect_timeout(self.connect_timeout).build();
        Client::from_conf(
            config
                .timeout_config(timeouts)
                .retry_config(RetryConfig::standard().with_initial_backoff(INITIAL_BACKOFF))
                .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
                .build(),
        )
    }

    pub(super) fn close(&self) {
        self.pool.take();
    }
}

/// Boxes one of the SDK's futures. They are so large that a debug build overflows its stack if
/// each caller's frame has room for them.
fn on_heap<F: Future>(start: impl FnOnce() -> F) -> Pin<Box<F>> {
    Box::pin(start())
}

pub(super) fn is_missing(code: Option<&str>) -> bool {
    code.is_some_and(|code| code.ends_with("NonExistentQueue") || code == "QueueDoesNotExist")
}

pub(super) fn explain<E: Error + ProvideErrorMetadata + Send + Sync + 'static>(
    queue: &str,
    error: SdkError<E>,
) -> TransportError {
    if let Some(code) = error.code() {
        let refusal = refusal(queue, code, error.message());
        let is_server_fault =
            error.raw_response().is_some_and(|raw| raw.status().is_server_error());
        return match code {
            _ if is_about_credentials(code) => refusal,
            _ if is_server_fault => {
                refusal.with_kind(TransportErrorKind::UnknownOutcome).with_source(error)
            }
            _ => refusal.with_source(error),
        };
    }
    let cause = causes(&error).join(": ");
    let lacks_credentials = cause.contains("credentials");
    let advice = match lacks_credentials {
        true => "give `access_key` and `secret_key`, or a role",
        false => "check the DSN's host, `endpoint` and `sslmode`",
    };
    let was_never_sent = lacks_credentials
        || cause.contains("(Connect)")
        || matches!(error, SdkError::ConstructionFailure(_));
    let text = printable(&format!("queue `{queue}`: {cause}; {advice}"));
    let explained = if was_never_sent {
        TransportError::new(text)
    } else {
        TransportError::unknown_outcome(text)
    };
    explained.with_source(error)
}

/// Whether an error code is about the credentials. The server's text for such an error must not be
/// shown, since it repeats the signed request with the session token.
fn is_about_credentials(code: &str) -> bool {
    ["Signature", "Token", "Security"].iter().any(|word| code.contains(word))
}

/// Whether SQS objects to a message itself, and not to the caller or the queue.
fn is_about_message(code: &str) -> bool {
    ["InvalidMessageContents", "InvalidParameterValue", "BatchRequestTooLong"]
        .iter()
        .any(|name| code.ends_with(name))
}

/// The queue's `MaximumMessageSize`, if `text` says that a message exceeds it.
pub(super) fn size_limit(text: &str) -> Option<usize> {
    text.split_once("must be shorter than ")?.1.split(' ').next()?.parse().ok()
}

pub(super) fn refusal(queue: &str, code: &str, text: Option<&str>) -> TransportError {
    let advice = match code {
        _ if is_missing(Some(code)) => {
            "run `setup-transports`, or check `region`, `account` and the name"
        }
        _ if is_about_credentials(code) => {
            return TransportError::new(printable(&format!(
                "queue `{queue}`: {code}; check `access_key`, `secret_key` and `session_token`"
            )));
        }
        _ if code.contains("AccessDenied") => "grant the right in IAM",
        _ if text.and_then(size_limit).is_some() => {
            "raise the queue's `MaximumMessageSize`, or lower `max_message_size` to it"
        }
        _ => "check the queue's settings",
    };
    let reason = text.unwrap_or("no reason given");
    let text = printable(&format!("queue `{queue}`: {code}: {reason}; {advice}"));
    if is_about_message(code) { TransportError::permanent(text) } else { TransportError::new(text) }
}
