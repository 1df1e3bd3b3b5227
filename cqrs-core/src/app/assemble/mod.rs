//! Turns a builder's settings and the program's registrations into a wired app.
//!
//! [`assemble`] runs the steps in order, and most steps have a submodule. A step that finds a fault
//! records it in [`Faults`] and carries on, so that one build reports all faults.

pub(super) mod catalog;
#[cfg(feature = "_sql")]
mod database;
mod factories;
mod handler_names;
mod jobs;
mod routes;
mod schedules;
mod sourcing;
mod storage;
mod topics;
mod transports;
mod upcasters;
mod validate;
mod warnings;
mod workflows;
use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use self::catalog::{Catalog, MessageInfo};
use self::routes::Route;
use self::storage::{Storage, StoragePlan, dependents};
use self::transports::{TransportRef, TransportSettings};
use super::builder::{Layer, Located};
use super::error::Faults;
use super::registration::HandlerSpec;
use super::{AppBuilder, BuildError, Parts, Registry};
use crate::bus::{AppInner, BoxedMiddleware, Bus, EventSources, Handler};
use crate::clock::Clock;
use crate::message::text::{printable, suggest};
use crate::message::{MessageKind, register_error_view};
use crate::middleware::OwnValidation;
use crate::registry::Extensions;
use crate::registry::services::Services;
use crate::registry::{Site, TypeMap};
use crate::telemetry::{Profiler, spans};
use crate::transport::{BuildContext, RetryOverrides, TransportOptions, units};
use crate::worker::RetryStrategies;

/// Checks and wires an app. `site` is the call of `build` or `install`.
pub(super) fn assemble(
    mut builder: AppBuilder,
    site: Site,
) -> Result<(AppInner, Parts), BuildError> {
    let is_test_mode = builder.test_mode.is_some();
    let mut faults = Faults::new(is_test_mode);
    let builder_handlers = std::mem::take(&mut builder.handlers);
    let constructors = builder.services.iter().map(|service| (service.site, &service.needs));
    let mut catalog = Catalog::gather(
        builder_handlers,
        constructors,
        builder.only.as_deref(),
        &builder.required,
        &builder.stubbed,
        &mut faults,
    );
    let plan = StoragePlan::new(&builder, &catalog, &mut faults);
    storage::check_inboxes(&builder, &catalog, &plan, &mut faults);
    if is_test_mode && !plan.has_database() {
        catalog.remove_projections_with_tx();
    }
    let aggregates = sourcing::check_aggregates(
        dependents(&builder, &catalog).map(|(site, _, needs)| (site, needs)),
        &mut faults,
    );
    let routes = routes::resolve(&builder.routes, &catalog.messages, &mut faults);
    let references = transport_references(&builder.routes, &catalog, &routes);
    let mut defaults = TransportOptions::new();
    if let Some(name) = &builder.failure_transport {
        defaults = defaults.failure_transport(name.value.as_str());
    }
    let build_context = BuildContext {
        pools: plan.pools.clone(),
        has_database: plan.has_database(),
        factories: factories::collect(&builder.factories, &mut faults),
        defaults,
    };
    let settings = TransportSettings {
        build_context: &build_context,
        serializers: &builder.serializers,
        dsns: &builder.dsns,
        topic_dsns: &builder.topic_dsns,
        topics: topics::plan(&builder, &catalog, &mut faults),
        options: &builder.options,
        workflows: catalog.workflows.iter().map(|(site, spec)| (*site, spec.name)).collect(),
        workflow_options: &builder.workflow_options,
        test_mode: builder.test_mode.as_ref().map(|test_mode| test_mode.dsn),
    };
    let (transports, included_transports) =
        transports::open(settings, &references, site, &mut faults);
    let chosen = builder
        .shared_state
        .as_ref()
        .and_then(|name| transports::named(&transports, &name.value, name.site, &mut faults));
    // Test apps may share a database, so each gets a namespace in it.
    let is_for_tests = builder.test_mode.as_ref().is_some_and(|it| it.recorder.is_some());
    let namespace = is_for_tests.then(|| format!("test {} ", uuid::Uuid::now_v7().simple()));
    let Storage { shared_state, database, job_database, event_store } =
        plan.open(&transports, chosen, namespace.as_deref());
    #[cfg(feature = "_sql")]
    if !is_test_mode
        && (event_store.is_some()
            || transports[..included_transports].iter().any(|it| it.queue.is_some()))
    {
        builder.databases.check_durability(&mut faults);
    }
    for strategy in &builder.strategies {
        transports::named(&transports, &strategy.value.0, strategy.site, &mut faults);
    }
    for Located { site, value: (name, _) } in &builder.serializers {
        if let Some(name) = name {
            transports::named(&transports, name, *site, &mut faults);
        }
    }

    let mut extensions = Extensions::default();
    if !builder.sources.is_empty() {
        extensions.insert(builder.event_sources);
    }
    let mut app = AppInner {
        buses: buses(&builder.buses, &builder.layers, &mut faults),
        services: Services::new(builder.services),
        transports,
        on_wire: catalog.on_wire(&mut faults),
        stamps: std::mem::take(&mut catalog.stamps),
        warned_types: Default::default(),
        upcasters: upcasters::assemble(&catalog, event_store.is_some(), &mut faults),
        namespace,
        policy: builder.policy,
        clock: if is_test_mode {
            Clock::for_tests(builder.clock)
        } else {
            builder.clock.unwrap_or_default()
        },
        shared_state,
        database,
        jobs: None,
        extensions,
        recorder: builder.test_mode.and_then(|test_mode| test_mode.recorder),
        profiler: Profiler::new(builder.profiler),
    };
    app.jobs = jobs::open(&app, job_database, builder.retention);
    if !catalog.workflows.is_empty() {
        let workflows = workflows::assemble(&app, &catalog, &mut faults);
        app.extensions.insert(workflows);
    }
    validate::services(&app.services, &mut faults);
    for source in &builder.sources {
        validate::provided(
            &app.services,
            &source.value,
            "`event_source`",
            source.site,
            &mut faults,
        );
    }
    for spec in catalog.functions() {
        validate::handler(spec, &catalog, &app.services, &app.buses, &mut faults);
    }
    for spec in &catalog.handlers {
        add_handler(&mut app, spec, &catalog.stored_names, &mut faults);
    }
    let functions =
        catalog.projections.iter().map(|spec| handler(&app, spec, None, &mut faults)).collect();
    if let Some(event_store) = event_store {
        let upcasters = app.upcasters.clone();
        let sourcing = sourcing::assemble(
            event_store,
            upcasters,
            &catalog,
            functions,
            aggregates,
            &mut faults,
        );
        app.extensions.insert(sourcing);
    }
    let functions =
        catalog.schedules.iter().map(|spec| handler(&app, spec, None, &mut faults)).collect();
    let schedules =
        schedules::assemble(&app, &catalog.schedules, functions, is_test_mode, &mut faults);
    if !catalog.failure_handlers.is_empty() {
        let specs = catalog.failure_handlers.iter();
        let functions = specs.map(|spec| handler(&app, spec, None, &mut faults)).collect();
        app.extensions.insert(jobs::failure_handlers(&catalog, functions, &mut faults));
    }

    for (message, route) in catalog.messages.iter().zip(&routes) {
        add_message(&mut app, message, route);
        if message.is_included {
            let is_local = |(name, _): &(&str, Site)| {
                app.transport(name).is_some_and(|transport| transport.queue.is_none())
            };
            validate::message(
                message,
                &app,
                &catalog.handlers,
                !route.is_empty() && !route.iter().any(is_local),
                &mut faults,
            );
        }
    }

    #[cfg(feature = "_sql")]
    storage::disown_foreign_outboxes(&app);
    warnings::unnamed_subscribers(&app, &catalog, &mut faults);
    warnings::doubtful_queues(&app, site, &mut faults);
    warnings::shared_with_symfony(&app, site, &mut faults);
    let warnings = faults.finish()?;
    let mut registry = Registry::describe(&app, &catalog, included_transports);
    for warning in warnings {
        registry.warn(warning);
    }
    for warning in warnings::deferred(&app, &catalog, site) {
        registry.list(warning);
    }
    let strategies: RetryStrategies =
        builder.strategies.into_iter().map(|strategy| strategy.value).collect();
    Ok((app, Parts { registry, strategies: Arc::new(strategies), schedules }))
}

/// Lists every use of a transport's name in a route, a message's attribute or a subscriber.
fn transport_references(
    rules: &[Located<(String, String)>],
    catalog: &Catalog,
    routes: &[Route<'_>],
) -> Vec<TransportRef> {
    let by_rule = rules.iter().map(|rule| (rule.value.1.as_str(), rule.site, true));
    let by_message = catalog.messages.iter().zip(routes).flat_map(|(message, route)| {
        route.iter().map(|(name, site)| (*name, *site, message.is_included))
    });
    let by_subscriber = catalog.handlers.iter().flat_map(|spec| {
        [&spec.options.transport, &spec.options.from_transport]
            .into_iter()
            .flatten()
            .map(|name| (&**name, spec.site, true))
    });
    by_rule
        .chain(by_message)
        .chain(by_subscriber)
        .map(|(name, site, is_included)| TransportRef { name: name.to_owned(), site, is_included })
        .collect()
}

/// Creates the three default buses and the named ones, with their middleware but no handlers yet.
fn buses(
    named: &[Located<(String, MessageKind)>],
    layers: &[Located<Layer>],
    faults: &mut Faults,
) -> Vec<Bus> {
    let mut buses: Vec<_> =
        MessageKind::ALL.iter().map(|kind| bus(kind.as_str(), *kind, layers)).collect();
    for Located { site, value: (name, kind) } in named {
        if buses.iter().any(|bus| *bus.name == **name) {
            faults.add(
                *site,
                format!("there is a bus `{}` already; choose another name", printable(name)),
            );
        } else {
            buses.push(bus(name, *kind, layers));
        }
    }
    for Located { site, value: layer } in layers {
        if let Some(name) =
            layer.bus.as_deref().filter(|name| buses.iter().all(|bus| *bus.name != **name))
        {
            let hint = suggest(name, buses.iter().map(|bus| bus.name));
            faults.add(
                *site,
                format!(
                    "`{}` is for the bus `{}`, which the app lacks; {hint}",
                    layer.middleware.name,
                    printable(name)
                ),
            );
        }
    }
    buses
}

/// A bus's name for the life of the process, so that envelopes share it without counting references.
fn intern(name: &str) -> &'static str {
    static NAMES: parking_lot::Mutex<Vec<&str>> = parking_lot::Mutex::new(Vec::new());
    let mut names = NAMES.lock();
    names.iter().copied().find(|known| *known == name).unwrap_or_else(|| {
        let name = &*name.to_owned().leak();
        names.push(name);
        name
    })
}

fn bus(name: &str, kind: MessageKind, layers: &[Located<Layer>]) -> Bus {
    let own = || {
        layers
            .iter()
            .map(|layer| &layer.value)
            .filter(|layer| layer.bus.as_ref().is_none_or(|bus| bus == name))
    };
    let mut chain: Vec<_> = own().map(|layer| layer.middleware.clone()).collect();
    let mut validating_chain = chain.clone();
    if !own().any(|layer| layer.validates) {
        validating_chain.push(BoxedMiddleware::new(OwnValidation));
    }
    chain.sort_by_key(|middleware| Reverse(middleware.priority));
    validating_chain.sort_by_key(|middleware| Reverse(middleware.priority));
    Bus {
        name: intern(name),
        kind,
        chain: chain.into(),
        validating_chain: validating_chain.into(),
        handlers: Vec::new(),
        entries: TypeMap::default(),
        unregistered: Default::default(),
    }
}

/// Creates the runtime form of a handler, and parses its options.
fn handler(
    app: &AppInner,
    spec: &HandlerSpec,
    stored_name: Option<&String>,
    faults: &mut Faults,
) -> Arc<Handler> {
    let mut fault = |why: &String| faults.add(spec.site, format!("`{}`: {why}", spec.name));
    let retry = RetryOverrides::parse(spec.options.retry).unwrap_or_else(|errors| {
        errors.iter().for_each(&mut fault);
        RetryOverrides::default()
    });
    let batch = spec.options.batch.map(|(size, wait)| {
        let wait = units::duration(wait, units::MILLISECONDS).unwrap_or_else(|why| {
            fault(&format!("option `batch_wait`: {why}"));
            Duration::ZERO
        });
        (size, wait)
    });
    let timeout = spec.options.timeout.and_then(|text| {
        let is_usable = |time: Duration| {
            if time.is_zero() { Err("it must be more than 0".to_owned()) } else { Ok(time) }
        };
        let time = units::duration(text, units::SECONDS).and_then(is_usable);
        time.inspect_err(|why| fault(&format!("option `timeout`: {why}"))).ok()
    });
    Arc::new(Handler {
        name: spec.name.as_str().into(),
        stored_name: stored_name.unwrap_or(&spec.name).as_str().into(),
        target: spec.target,
        options: spec.options.clone(),
        body: spec.body.clone(),
        span_name: spans::handle_name(&spec.name),
        timeout,
        is_wrapped: spec.options.blocking
            || timeout.is_some()
            || app.profiler.is_some()
            || app.extensions.get::<EventSources>().is_some(),
        constructed: app.services.constructed(&spec.needs),
        concurrency_limit: spec
            .options
            .concurrency
            .map(|limit| Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS)))),
        retry,
        batch,
    })
}

/// Adds a handler to the bus that it names, or else to every bus of its kind.
fn add_handler(
    app: &mut AppInner,
    spec: &HandlerSpec,
    stored_names: &HashMap<String, String>,
    faults: &mut Faults,
) {
    let handler = handler(app, spec, stored_names.get(&spec.name), faults);
    let is_on = |bus: &&mut Bus| {
        bus.kind == spec.target.kind()
            && spec.options.bus.as_ref().is_none_or(|name| **name == *bus.name)
    };
    for bus in app.buses.iter_mut().filter(is_on) {
        bus.handlers.push(Arc::clone(&handler));
    }
}

/// Gives a message type its entry on every bus of its kind. All handlers must have been added.
fn add_message(app: &mut AppInner, message: &MessageInfo, route: &Route<'_>) {
    let ty = message.ty;
    if let Some(view) = ty.error_view {
        register_error_view(ty.error, view);
    }
    let position =
        |name: &str| app.transports.iter().position(|transport| *transport.name == *name);
    let positions: Vec<_> = route.iter().filter_map(|(name, _)| position(name)).collect();
    let missing =
        route.iter().find(|(name, _)| position(name).is_none()).map(|(name, _)| (*name).to_owned());
    for bus in app.buses.iter_mut().filter(|bus| bus.kind == ty.kind) {
        let entry = bus.new_entry(ty, positions.clone(), missing.clone());
        bus.entries.insert(ty.key.id, entry);
    }
}
