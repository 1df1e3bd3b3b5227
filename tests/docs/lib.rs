//! Each page that has Rust samples is the documentation of one module here.

macro_rules! pages {
    ($($name:ident: $path:literal $(if $feature:literal)?,)*) => {
        $(
            #[cfg(all(doctest, $(feature = $feature)?))]
            #[doc = include_str!(concat!("../../", $path))]
            mod $name {}

            // Without its feature, the page shows as one ignored sample.
            #[cfg(all(doctest, not(all($(feature = $feature)?))))]
            #[doc = "```ignore\n```"]
            mod $name {}
        )*
    };
}

pages! {
    readme: "README.md",
    first_app: "docs/first-app.md",
    schedules: "docs/schedules.md",
    ordering: "docs/ordering.md",
    jobs: "docs/jobs.md",
    workflows: "docs/workflows.md",
    topics: "docs/topics.md",
    fairness: "docs/fairness.md",
    app: "docs/app.md",
    brokers: "docs/brokers.md",
    custom_transports: "docs/custom-transports.md",
    symfony: "docs/symfony.md" if "postgres",
    console: "docs/console.md",
    dashboard: "docs/dashboard.md",
    observing: "docs/observing.md",
    database: "docs/database.md" if "postgres",
    existing_code: "docs/existing-code.md" if "sea-orm",
    multi_tenancy: "docs/multi-tenancy.md" if "postgres",
    domain_events: "docs/domain-events.md",
    event_sourcing: "docs/event-sourcing.md",
    production: "docs/production.md" if "postgres",
    ready_made: "docs/ready-made.md" if "webhook",
    testing: "docs/testing.md",
    workers: "docs/workers.md",
    handlers: "docs/handlers.md",
    transports: "docs/transports.md",
    unit_of_work: "docs/unit-of-work.md",
}
