//! Reads Redis's address and connection options from a DSN, and connects to a single server, a
//! cluster, or the master that sentinels name.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, ClientTlsConfig, ConnectionAddr, ConnectionInfo, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, TlsCertificates, TlsMode,
};

use crate::deadline::within;
use crate::message::text::suggest;
use crate::transport::backends::tls::{self, Tls};
use crate::transport::config::address::{Address, Host};
use crate::transport::config::dsn::Dsn;
use crate::transport::config::reader::{OptionReader, name};
use crate::transport::config::timeouts::{connect_timeout, response_timeout, timeout};
use crate::transport::units;

const DEFAULT_PORT: u16 = 6379;

/// How often the cluster client repeats a command, as after a redirection to another node.
const CLUSTER_RETRIES: u32 = 3;

/// How to connect to Redis. This type has no `Debug`, since it holds passwords.
pub(super) struct Server {
    deployment: Deployment,
    login: Login,
    database: i64,
    tls: Option<Tls>,
    connect_timeout: Duration,
    pub(super) response_timeout: Duration,
}

enum Deployment {
    Single(Host),
    Socket(String),
    Sentinel { hosts: Vec<Host>, master: String, password: Option<String> },
    Cluster(Vec<Host>),
}

#[derive(Default)]
struct Login {
    user: Option<String>,
    password: Option<String>,
}

#[derive(Clone)]
pub(super) enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Server {
    /// Reads the DSN. Also returns its address, whose path names the stream, the group and the
    /// consumer.
    pub(super) fn read(
        dsn: &Dsn,
        lease: Duration,
        options: &mut OptionReader,
    ) -> Result<(Self, Address), String> {
        let mut address = Address::default();
        let mut hosts = Vec::new();
        for location in dsn.raw_location().split(&format!(",{}://", dsn.scheme)) {
            let one = Address::parse(location)?;
            hosts.extend(one.hosts.split(',').filter(|host| !host.is_empty()).map(str::to_owned));
            if one.user.is_some() || one.password.is_some() {
                (address.user, address.password) = (one.user, one.password);
            }
            if !one.path.is_empty() {
                address.path = one.path;
            }
        }
        // An address such as `[::1]:6379` has brackets of its own.
        hosts.extend(options.group("host").into_iter().map(|(path, _)| path.join("][")));
        let port = options
            .take(&["port"], |text| units::number(text, 1..=u16::MAX))
            .unwrap_or(DEFAULT_PORT);
        hosts.extend(options.take(&["host"], name).filter(|_| hosts.is_empty()));
        let hosts: Vec<Host> =
            hosts.iter().map(|host| Host::parse(host, port)).collect::<Result<_, _>>()?;

        let master = options.take(&["sentinel_master", "redis_sentinel", "sentinel"], name);
        let password = options.text(&["sentinel_auth"]);
        let is_cluster =
            options.take(&["redis_cluster", "cluster"], units::switch).unwrap_or(hosts.len() > 1);
        let deployment = match (master, hosts.first()) {
            (None, None) if !address.path.is_empty() => {
                Deployment::Socket(format!("/{}", std::mem::take(&mut address.path).join("/")))
            }
            (None, None) => Deployment::Single(Host::parse("", port)?),
            (Some(_), None) => {
                return Err(
                    "with `sentinel_master`, its DSN has to name the sentinels' hosts".to_owned()
                );
            }
            (Some(master), _) => Deployment::Sentinel { hosts, master, password },
            (None, _) if is_cluster => Deployment::Cluster(hosts),
            (None, Some(host)) => Deployment::Single(host.clone()),
        };
        let database = options
            .take(&["dbindex", "db"], |text| units::number(text, 0..=i64::from(i32::MAX)))
            .unwrap_or(0);
        let server = Self {
            deployment,
            database,
            login: Login::read(&address, options),
            tls: read_tls(dsn, options)?,
            connect_timeout: timeout(options, "timeout").unwrap_or(connect_timeout(lease)),
            response_timeout: timeout(options, "read_timeout").unwrap_or(response_timeout(lease)),
        };
        Ok((server, address))
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(self.deployment, Deployment::Cluster(_))
    }

    pub(super) fn has_sentinels(&self) -> bool {
        matches!(self.deployment, Deployment::Sentinel { .. })
    }

    /// Names the server in errors.
    pub(super) fn label(&self) -> String {
        let all = |hosts: &[Host]| hosts.iter().map(Host::to_string).collect::<Vec<_>>().join(",");
        match &self.deployment {
            Deployment::Single(host) => host.to_string(),
            Deployment::Socket(path) => path.clone(),
            Deployment::Sentinel { hosts, master, .. } => {
                format!("`{master}` of the sentinels {}", all(hosts))
            }
            Deployment::Cluster(hosts) => all(hosts),
        }
    }

    pub(super) fn identity(&self) -> String {
        format!("{} {}", self.label(), self.database)
    }

    /// Connects. The connection has no response timeout of its own.
    pub(super) async fn connect(&self) -> RedisResult<Connection> {
        within(self.connect_timeout, self.open()).await
    }

    async fn open(&self) -> RedisResult<Connection> {
        let certificates = self.certificates()?;
        let client = match (&self.deployment, certificates) {
            (Deployment::Single(host), None) => {
                redis::Client::open(self.info(self.address(host))?)?
            }
            (Deployment::Single(host), Some(own)) => {
                redis::Client::build_with_tls(self.info(self.address(host))?, own)?
            }
            (Deployment::Socket(path), _) => {
                redis::Client::open(self.info(ConnectionAddr::Unix(path.into()))?)?
            }
            (Deployment::Sentinel { hosts, master, password }, own) => {
                let mut sentinels =
                    self.sentinels(hosts, master, password.as_deref(), own)?.build()?;
                sentinels.async_get_client().await?
            }
            (Deployment::Cluster(hosts), own) => {
                let nodes: Vec<ConnectionInfo> = hosts
                    .iter()
                    .map(|host| self.info(self.address(host)))
                    .collect::<RedisResult<_>>()?;
                // The driver may wait for a silent node twice: as one that the DSN names, and as
                // one that the others name.
                let mut builder = ClusterClientBuilder::new(nodes)
                    .connection_timeout(self.connect_timeout / 3)
                    .retries(CLUSTER_RETRIES);
                if let Some(certificates) = own {
                    builder = builder.certs(certificates);
                }
                if let Some(mode) = self.tls_mode() {
                    builder = builder.tls(mode);
                }
                let cluster = builder.build()?;
                return Ok(Connection::Cluster(cluster.get_async_connection().await?));
            }
        };
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let mut single = client.get_multiplexed_async_connection_with_config(&config).await?;
        // A server that wants a password says so only for a short command, and hangs up on a long
        // one.
        redis::cmd("PING").exec_async(&mut single).await?;
        Ok(Connection::Single(single))
    }

    fn sentinels(
        &self,
        hosts: &[Host],
        master: &str,
        password: Option<&str>,
        certificates: Option<TlsCertificates>,
    ) -> RedisResult<SentinelClientBuilder> {
        let addresses = hosts.iter().map(|host| self.address(host));
        let mut builder =
            SentinelClientBuilder::new(addresses, master, SentinelServerType::Master)?
                .set_client_to_redis_db(self.database);
        if let Some(user) = &self.login.user {
            builder = builder.set_client_to_redis_username(user);
        }
        if let Some(password) = &self.login.password {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(password) = password {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if let Some((mode, own)) = self.tls_mode().zip(certificates) {
            builder = builder
                .set_client_to_redis_tls_mode(mode)
                .set_client_to_sentinel_tls_mode(mode)
                .set_client_to_redis_certificates(own.clone())
                .set_client_to_sentinel_certificates(own);
        }
        Ok(builder)
    }

    fn tls_mode(&self) -> Option<TlsMode> {
        self.tls
            .as_ref()
            .map(|tls| if tls.verifies_peer { TlsMode::Secure } else { TlsMode::Insecure })
    }

    fn certificates(&self) -> std::io::Result<Option<TlsCertificates>> {
        let Some(files) = &self.tls else { return Ok(None) };
        tls::ensure_process_provider();
        let client_tls = files
            .identity()?
            .map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
        Ok(Some(TlsCertificates { client_tls, root_cert: files.authority()? }))
    }

    fn address(&self, Host { name, port }: &Host) -> ConnectionAddr {
        match &self.tls {
            None => ConnectionAddr::Tcp(name.clone(), *port),
            Some(tls) => ConnectionAddr::TcpTls {
                host: name.clone(),
                port: *port,
                insecure: !tls.verifies_peer,
                tls_params: None,
            },
        }
    }

    fn info(&self, address: ConnectionAddr) -> RedisResult<ConnectionInfo> {
        let mut settings = RedisConnectionInfo::default().set_db(self.database);
        if let Some(user) = &self.login.user {
            settings = settings.set_username(user);
        }
        if let Some(password) = &self.login.password {
            settings = settings.set_password(password);
        }
        Ok(address.into_connection_info()?.set_redis_settings(settings))
    }
}

impl Login {
    /// Reads the credentials. A single word without a `:` is the password, unless an option gives
    /// the password.
    fn read(address: &Address, options: &mut OptionReader) -> Self {
        let mut words: Vec<String> =
            options.group("auth").into_iter().map(|(_, word)| word).collect();
        words.extend(options.text(&["auth"]));
        words.retain(|word| !word.is_empty());
        let password = options.text(&["password", "pass"]);
        if words.is_empty() {
            let last = address.password.as_ref().or(password.as_ref());
            words.extend(address.user.iter().chain(last).cloned());
        }
        let password = password.or(words.pop());
        Self { user: options.text(&["user", "username"]).or(words.pop()), password }
    }
}

/// Reads the TLS options. Those in `ssl[..]` have the names of PHP's stream context.
fn read_tls(dsn: &Dsn, options: &mut OptionReader) -> Result<Option<Tls>, String> {
    const KNOWN: [&str; 5] =
        ["cafile", "local_cert", "local_pk", "verify_peer", "verify_peer_name"];
    // Python's clients use this option, and hosting providers put it in their URLs.
    let verifies_peer = options.take(&["ssl_cert_reqs"], |text| {
        match text.to_ascii_lowercase().trim_start_matches("cert_") {
            "none" => Ok(false),
            "optional" | "required" => Ok(true),
            _ => Err("it is either `required` or `none`".to_owned()),
        }
    });
    let verifies_peer = verifies_peer.unwrap_or(!dsn.is_insecure);
    let by_scheme = ["rediss", "valkeys"].contains(&dsn.scheme.as_str());
    let mut tls = Tls { authority: None, certificate: None, key: None, verifies_peer };
    for (path, value) in options.group("ssl") {
        let read = match path.join("][").as_str() {
            "cafile" => {
                tls.authority = Some(value);
                Ok(())
            }
            "local_cert" => {
                tls.certificate = Some(value);
                Ok(())
            }
            "local_pk" => {
                tls.key = Some(value);
                Ok(())
            }
            "verify_peer" => {
                units::switch(&value).map(|verifies_peer| tls.verifies_peer = verifies_peer)
            }
            // These cannot be set independently of `verify_peer`, or change nothing that a user
            // sees.
            "verify_peer_name"
            | "allow_self_signed"
            | "SNI_enabled"
            | "disable_compression"
            | "capture_peer_cert"
            | "capture_peer_cert_chain" => Ok(()),
            other => Err(format!("it is unknown; {}", suggest(other, KNOWN))),
        };
        read.unwrap_or_else(|why| options.refuse("ssl", &path, &why));
    }
    let is_on = options.take(&["ssl", "tls"], units::switch).unwrap_or(false) || by_scheme;
    if !is_on && tls.is_set() {
        return Err(
            "it has `ssl[..]` options, and would connect without TLS; write `rediss://`".to_owned()
        );
    }
    Ok(is_on.then_some(tls))
}
