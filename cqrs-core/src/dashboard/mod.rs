//! A web dashboard that shows the registry, queues, workers, failed messages and the profiler.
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

mod assets;
mod change;
mod error;
mod failed;
mod guard;
mod overview;

use std::fmt;
use std::sync::Arc;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use serde_json::{Value, json};
use tokio::sync::RwLock;

use self::guard::AccessRules;
use self::overview::Sampler;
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
    /// Held exclusively during a bulk change of the failure stores. A broker keeps only one listing
    /// of its store, which a concurrent reader would replace.
    stores: RwLock<()>,
}

impl Dashboard {
    /// A dashboard for `app`.
    pub fn new(app: &App) -> Self {
        Self { app: app.clone(), rules: AccessRules::default() }
    }

    /// Lets visitors retry and remove failed messages.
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
        Arc::new(DashboardState {
            app: self.app,
            rules: self.rules,
            sampler: Sampler::default(),
            stores: RwLock::default(),
        })
    }
}

impl fmt::Debug for Dashboard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dashboard")
            .field("allows_writes", &self.rules.allows_writes)
            .finish_non_exhaustive()
    }
}

/// Only the dashboard's own page calls `/api`, so those routes are not a stable interface.
fn routes(state: Arc<DashboardState>) -> Router {
    Router::new()
        .route("/", get(assets::page))
        .route("/assets/{asset}", get(assets::file))
        .route("/api/app", get(describe))
        .route("/api/overview", get(overview::show))
        .route("/api/profiler", get(profile))
        .route("/api/failed", get(failed::page))
        .route("/api/failed/count", get(failed::count))
        .route("/api/failed/one", get(failed::one))
        .route("/api/failed/{change}/one", post(change::one))
        .route("/api/failed/{change}/all", post(change::all))
        .route_layer(middleware::from_fn_with_state(Arc::clone(&state), guard::admit))
        .with_state(state)
}

async fn describe(State(state): State<Arc<DashboardState>>) -> Json<Value> {
    let program = std::env::current_exe().unwrap_or_default();
    Json(json!({
        "program": program.file_stem().map(|name| name.to_string_lossy()),
        "writes": state.rules.allows_writes,
        "profiler": state.app.inner.profiler.as_ref().map_or(0, |profiler| profiler.capacity()),
        "registry": state.app.registry(),
    }))
}

async fn profile(State(state): State<Arc<DashboardState>>) -> Json<Value> {
    Json(json!(
        state.app.inner.profiler.as_ref().map(|profiler| profiler.entries()).unwrap_or_default()
    ))
}
