//! The conformance suite itself: it passes a correct transport, and fails a faulty one.

use std::sync::Arc;

use cqrs_core::transport::conformance::{Ability, Suite, open};

use crate::support::{HookedTransport, Trace, abilities_but};

#[tokio::test(start_paused = true)]
async fn memory_conforms_in_all_that_it_declares() {
    let abilities = abilities_but(&[Ability::Durable, Ability::TimedLeases]);
    let report =
        Suite::new(|queue| open("in-memory://", queue)).can(abilities).run().await.unwrap();
    assert!(report.skipped().eq([
        "durability",
        "server_restart",
        "lease_renewal",
        "stale_settlement"
    ]));
}

#[tokio::test(start_paused = true)]
async fn a_back_end_is_held_to_what_it_declares() {
    let report = Suite::new(|queue| open("in-memory://", queue))
        .can(abilities_but(&[]))
        .run()
        .await
        .unwrap_err();
    assert!(report.failed().eq(["durability", "lease_renewal", "stale_settlement"]), "{report}");
}

#[tokio::test(start_paused = true)]
async fn a_faulty_transport_fails_the_checks_on_its_faults() {
    let suite = Suite::new(|_| Ok(Arc::new(HookedTransport::faulty(Trace::default()))));
    let report =
        suite.can([Ability::Order, Ability::Delay, Ability::FailureStore]).run().await.unwrap_err();
    assert!(report.failed().eq(["delay", "failure_store", "browsing"]), "{report}");
}

#[tokio::test(start_paused = true)]
async fn a_transport_that_refuses_keys_cannot_declare_them() {
    let suite = Suite::new(|_| Ok(Arc::new(HookedTransport::faulty(Trace::default()))));
    let report = suite.can([Ability::OrderingKeys]).only("keys").run().await.unwrap_err();
    assert!(report.failed().eq(["no_false_promise_on_keys", "keys_take_turns"]), "{report}");
}
