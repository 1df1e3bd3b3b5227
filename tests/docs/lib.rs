//! Each page that has Rust samples is the documentation of one module here.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {
        $(
            #[cfg(doctest)]
            #[doc = include_str!(concat!("../../", $path))]
            mod $name {}
        )*
    };
}

pages! {
    readme: "README.md",
    first_app: "docs/first-app.md",
    schedules: "docs/schedules.md",
    ordering: "docs/ordering.md",
    app: "docs/app.md",
    brokers: "docs/brokers.md",
    custom_transports: "docs/custom-transports.md",
    symfony: "docs/symfony.md",
    console: "docs/console.md",
    dashboard: "docs/dashboard.md",
    observing: "docs/observing.md",
    database: "docs/database.md",
    domain_events: "docs/domain-events.md",
    event_sourcing: "docs/event-sourcing.md",
    production: "docs/production.md",
    ready_made: "docs/ready-made.md",
    testing: "docs/testing.md",
    workers: "docs/workers.md",
    handlers: "docs/handlers.md",
    transports: "docs/transports.md",
    unit_of_work: "docs/unit-of-work.md",
}
