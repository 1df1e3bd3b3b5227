//! Reads the endpoint, the account and the credentials from an SQS DSN, creates the client, and
//! explains its errors.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use aws_sdk_sqs::Client;
use aws_sdk_sqs::config::timeout::TimeoutConfig;
use aws_sdk_sqs::config::{
    BehaviorVersion, Builder, Credentials, Region, StalledStreamProtectionConfig,
};
use aws_sdk_sqs::error::{ProvideErrorMetadata, SdkError};

use crate::message::markers::causes;
use crate::message::text::printable;
use crate::transport::backends::connection::LazyConnection;
use crate::transport::config::address::{Address, Host};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::{OptionReader, name};
use crate::transport::config::timeouts::{CONNECT_TIMEOUT, RESPONSE_TIMEOUT};
use crate::transport::{TransportError, TransportErrorKind};

/// Symfony's default region, for a DSN and an environment that name none.
const DEFAULT_REGION: &str = "eu-west-1";

const HTTPS_PORT: u16 = 443;

/// The longest wait that SQS allows in a receive call.
pub(super) const MAX_LONG_POLL: Duration = Duration::from_secs(20);

pub(super) struct Account {
    /// The account id of the queue's owner.
    pub(super) owner: Option<String>,
    region: Option<String>,
    endpoint: Option<String>,
    /// The DSN's credentials. Without them, the SDK looks in the environment, the profile and the
    /// machine's role.
    keys: Option<Credentials>,
    client: LazyConnection<Client>,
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
        let account = Self {
            owner: address.path.pop().or(options.take(&["account"], name)),
            region: in_host.map(str::to_owned).or(options.take(&["region"], name)),
            endpoint: endpoint
                .or_else(|| is_own.then(|| format!("{protocol}://{}", address.hosts))),
            client: LazyConnection::new(),
            keys,
        };
        Ok((account, queue))
    }

    pub(super) fn identity(&self) -> String {
        format!("{:?} {:?} {:?}", self.endpoint, self.region, self.owner)
    }

    pub(super) async fn client(&self) -> Arc<Client> {
        let made = self
            .client
            .get(|_| true, async { Ok::<Client, std::convert::Infallible>(self.connect().await) });
        let Ok((client, _)) = made.await;
        client
    }

    async fn connect(&self) -> Client {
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
        let timeouts = TimeoutConfig::builder()
            .connect_timeout(CONNECT_TIMEOUT)
            .operation_attempt_timeout(RESPONSE_TIMEOUT + MAX_LONG_POLL)
            .build();
        Client::from_conf(
            config
                .timeout_config(timeouts)
                .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
                .build(),
        )
    }

    pub(super) async fn close(&self) {
        self.client.take().await;
    }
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
    let tolerated_receives = if was_never_sent {
        TransportError::new(text)
    } else {
        TransportError::unknown_outcome(text)
    };
    tolerated_receives.with_source(error)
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
        _ => "check the queue's settings",
    };
    let reason = text.unwrap_or("no reason given");
    let text = printable(&format!("queue `{queue}`: {code}: {reason}; {advice}"));
    if is_about_message(code) { TransportError::permanent(text) } else { TransportError::new(text) }
}
