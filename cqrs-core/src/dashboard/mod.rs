//! A web dashboard for operators: queues, failed and waiting messages, jobs, workflows, subscriptions, the
//! registry and the profiler.
//!
//! The console's `dashboard` command serves it on a port of its own. You can also mount it in an
//! axum app, behind your own login:
//!
//! ```
//! use cqrs_core::dashboard::Dashboard;
//!
//! let app = cqrs_core::App::builder().build()?;
//! let dashboard = Dashboard::new(&app).allow_host("admin.example.com").allow_writes();
//! let admin: axum::Router = axum::Router::new().nest_service("/bus", dashboard.router());
//! # Ok::<(), cqrs_core::BuildError>(())
//! ```

mod api;
mod assets;
mod guard;

use std::fmt;
use std::sync::Arc;

use axum::routing::get;
use axum::{Router, middleware};

use self::api::Sampler;
use self::guard::AccessRules;
use crate::{App, BusError, ErrorKind};

const MIN_TOKEN_LENGTH: usize = 16;

/// The dashboard's settings. By default it is read-only, and **asks for no login**.
#[derive(Clone)]
#[must_use = "end it with `.router()`"]
pub struct Dashboard {
    app: App,
    rules: AccessRules,
}

/// What the routes share.
struct DashboardState {
    app: App,
    rules: AccessRules,
    sampler: Sampler,
}

impl Dashboard {
    /// A dashboard for `app`.
    pub fn new(app: &App) -> Self {
        Self { app: app.clone(), rules: AccessRules::default() }
    }

    /// Lets visitors change things: retry and remove failed messages, run and withdraw waiting ones, pause
    /// queues, cancel jobs, steer workflows and remove subscriptions.
    pub fn allow_writes(mut self) -> Self {
        self.rules.allows_writes = true;
        self
    }

    /// Adds a host name under which browsers reach the dashboard, such as `admin.example.com`.
    ///
    /// By default the dashboard answers only to `localhost` and to IP addresses, so that another
    /// site cannot point a name of its own at it (DNS rebinding). Behind a proxy that rewrites
    /// `Host`, add the port too, if the public URL has one.
    pub fn allow_host(mut self, name: impl AsRef<str>) -> Self {
        self.rules.allow_host(name.as_ref());
        self
    }

    /// Asks every request for `token`: as the password of a Basic login, or as a Bearer token.
    ///
    /// # Errors
    ///
    /// Fails if the token has fewer than 16 characters.
    pub fn token(mut self, token: impl Into<String>) -> Result<Self, BusError> {
        let token = token.into().trim().to_owned();
        if token.chars().count() < MIN_TOKEN_LENGTH {
            let text = format!(
                "the dashboard's token is too easy to guess; give it {MIN_TOKEN_LENGTH} characters or more, as from `openssl rand -hex 16`"
            );
            return Err(BusError::new(ErrorKind::Misuse, text));
        }
        self.rules.token = Some(token);
        Ok(self)
    }

    /// The routes, for axum 0.8. They work under any prefix.
    pub fn router(self) -> Router {
        routes(self.into_state())
    }

    /// Serves the dashboard, and samples the backlog from now on, without waiting for a first
    /// visit.
    #[cfg(feature = "console")]
    pub(crate) async fn serve(self, listener: std::net::TcpListener) -> std::io::Result<()> {
        listener.set_nonblocking(true)?;
        let state = self.into_state();
        Sampler::start(&state);
        axum::serve(tokio::net::TcpListener::from_std(listener)?, routes(state)).await
    }

    fn into_state(self) -> Arc<DashboardState> {
        let sampler = Sampler::new(&self.app);
        Arc::new(DashboardState { app: self.app, rules: self.rules, sampler })
    }
}

impl fmt::Debug for Dashboard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dashboard")
            .field("allows_writes", &self.rules.allows_writes)
            .finish_non_exhaustive()
    }
}

fn routes(state: Arc<DashboardState>) -> Router {
    Router::new()
        .route("/", get(assets::page))
        .route("/assets/{*asset}", get(assets::file))
        .merge(api::routes())
        .route_layer(middleware::from_fn_with_state(Arc::clone(&state), guard::admit))
        .with_state(state)
}
