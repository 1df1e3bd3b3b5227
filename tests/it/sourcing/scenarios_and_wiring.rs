//! Given-when-then scenarios for aggregates, and the wiring faults and the listing of event sourcing.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cqrs_core::testing::TestApp;

use crate::support::*;

fn only(modules: &[&str]) -> AppBuilder {
    App::builder()
        .only_modules(modules.iter().map(|module| format!("{}::{module}", module_path!())))
}

mod bank {
    use super::*;

    #[derive(Default)]
    pub struct Account(i64);

    #[as_message(name = "booked", version = 2)]
    #[derive(Event, Serialize, Deserialize)]
    pub enum Booked {
        In(i64),
        Out(i64),
        Rate(f64),
    }

    impl Aggregate for Account {
        const NAME: &'static str = "account";
        type Event = Booked;

        fn apply(&mut self, event: &Booked) {
            self.0 += match event {
                Booked::In(amount) => *amount,
                Booked::Out(amount) => -amount,
                Booked::Rate(_) => 0,
            };
        }
    }

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    pub struct Withdraw(pub i64);

    #[command_handler(retry_on_conflict = 3)]
    async fn withdraw(
        Withdraw(amount): &Withdraw,
        accounts: Repository<Account>,
    ) -> anyhow::Result<()> {
        let (mut account, credit) =
            (accounts.load_or_default("own").await?, accounts.load_or_default("credit").await?);
        anyhow::ensure!(account.0 + credit.0 >= *amount, "only {} left", account.0);
        account.apply(Booked::Out(*amount));
        account.apply(Booked::Out(1));
        Ok(accounts.save(&mut account).await?)
    }

    pub struct SetRate(pub f64);

    #[command_handler]
    async fn set_rate(
        SetRate(rate): SetRate,
        accounts: Repository<Account>,
    ) -> Result<u64, SaveError> {
        accounts.append("own", 0, [Booked::Rate(rate)]).await
    }

    /// Notes each position.
    #[projection(name = "statement")]
    fn statement(event: &Stored<Booked>, trace: &Trace) {
        trace.note(event.position());
    }
}

use self::bank::Booked::{In, Out};
use self::bank::{Account, SetRate, Withdraw};

fn bank() -> (TestApp, Trace) {
    let trace = Trace::default();
    (TestApp::new(only(&["bank"]).provide(trace.clone())).unwrap(), trace)
}

fn complaint<T>(check: impl FnOnce() -> T) -> String {
    *catch_unwind(AssertUnwindSafe(check)).err().unwrap().downcast().unwrap()
}

#[tokio::test]
async fn a_scenario_runs_the_real_handler_and_a_drain_runs_the_projections() {
    let (app, trace) = bank();
    let given = app.given::<Account>("own", [In(5)]).and::<Account>("credit", [In(10)]);
    given.when(Withdraw(12)).await.then([Out(12), Out(1)]);
    assert_eq!(app.published::<bank::Booked>().len(), 2);
    app.drain().await;
    assert_eq!(trace.lines(), ["1", "2", "3", "4"]);
    bank().0.given::<Account>("own", [In(5)]).when(Withdraw(6)).await.then_error("only 5 left");
}

#[tokio::test]
async fn a_scenario_takes_stamps() {
    #[derive(Stamp)]
    struct Signed;

    struct NeedsSignature;

    impl Middleware for NeedsSignature {
        async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
            match envelope.message::<Withdraw>().is_some()
                && envelope.stamps().get::<Signed>().is_none()
            {
                true => Err(DispatchError::refused("not signed")),
                false => next.run(envelope).await,
            }
        }
    }

    let given = || {
        let builder = only(&["bank"]).provide(Trace::default()).middleware(NeedsSignature);
        TestApp::new(builder).unwrap().given::<Account>("own", [In(5)])
    };
    given().when(Withdraw(2)).await.then_error("not signed");
    given().when_with(Withdraw(2), Signed).await.then([Out(2), Out(1)]);
}

#[tokio::test]
async fn a_scenario_that_fails_shows_the_difference() {
    let withdraw = |amount| bank().0.given::<Account>("own", [In(5)]).when(Withdraw(amount));
    let (one, two, three, four) = tokio::join!(withdraw(2), withdraw(2), withdraw(9), withdraw(9));
    assert_has(
        complaint(|| one.then([Out(3), Out(1)])),
        &["\n- {\"Out\":3}\n+ {\"Out\":2}\n  {\"Out\":1}\n"],
    );
    assert_has(complaint(|| two.then_error("left")), &["saved 2 events", "+ {\"Out\":2}"]);
    assert_has(complaint(|| three.then([Out(9)])), &["the command failed: only 5 left"]);
    assert_has(complaint(|| four.then_error("frozen")), &["- frozen\n+ only 5 left"]);
}

#[tokio::test]
async fn an_event_that_could_not_be_read_back_is_never_stored() {
    let (app, _) = bank();
    assert_has(
        app.command_bus().dispatch(SetRate(f64::NAN)).await.unwrap_err(),
        &["cannot store `booked`", "NaN"],
    );
    assert_eq!(app.command_bus().dispatch(SetRate(0.5)).await.unwrap(), 1);
}

#[test]
fn the_listing_shows_projections() {
    let (app, _) = bank();
    let parts = [
        "projected by statement",
        "projection `statement`\n  booked\n    it::sourcing::scenarios_and_wiring::bank::statement",
        "Notes each position.",
        "[retry_on_conflict 3]",
        "needs Repository<Account>",
    ];
    assert_has(app.registry(), &parts);
    assert!(!app.registry().to_string().contains("no subscriber"));
    assert_has(app.registry().to_mermaid(), &["[[\"statement\"]]", "==>"]);
    assert_eq!(
        serde_json::to_value(app.registry()).unwrap()["projections"][0]["functions"][0]["event"],
        "booked"
    );
}

mod chatty {
    use super::*;

    #[projection(name = "chatty")]
    async fn chatty(_: &Stored<bank::Booked>) -> anyhow::Result<()> {
        Ok(command_bus().dispatch(Withdraw(1)).await?)
    }
}

#[tokio::test(start_paused = true)]
async fn a_projection_cannot_send() {
    let (app, _) =
        traced(only(&["bank", "chatty"]).transport("async", "in-memory://").events_in_memory());
    app.command_bus().dispatch(SetRate(1.0)).await.unwrap();
    assert_has(
        app.worker().until_empty().run().await.unwrap_err(),
        &["a projection cannot send `Withdraw`"],
    );
}

mod faulty {
    use super::*;

    #[derive(Default)]
    struct Twin;

    impl Aggregate for Twin {
        const NAME: &'static str = "account";
        type Event = bank::Booked;

        fn apply(&mut self, _: &bank::Booked) {}
    }

    struct Touch;

    #[command_handler]
    fn touch(_: Touch, _: Repository<Twin>) {}

    #[projection(name = "statment", reset)]
    fn misspelt() {}

    #[projection(name = "statement", reset)]
    fn one_reset() {}

    #[projection(name = "statement", reset)]
    fn two_resets(_: &String, _: Dispatch<Withdraw>) {}

    #[as_message(name = "loop")]
    #[derive(Serialize, Deserialize)]
    struct Loop;

    #[upcaster(name = "loop", version = 1)]
    fn endless(old: Loop) -> Option<Loop> {
        Some(old)
    }

    #[upcaster(name = "booked", version = 2)]
    fn too_new(_: serde_json::Value) -> Option<()> {
        None
    }

    #[upcaster(name = "booked", version = 2)]
    fn twice(_: serde_json::Value) -> Option<()> {
        None
    }
}

#[tokio::test]
async fn wiring_faults_are_found_at_the_start() {
    let builder = || {
        only(&["bank", "faulty"])
            .provide(Trace::default())
            .transport("async", "in-memory://")
            .events_in_memory()
    };
    let expected = [
        "both have the `NAME` \"account\"",
        "misspelt` resets a projection that has no other function",
        "both reset the projection `statement`",
        "needs the service `String`",
        "cannot send `Withdraw`",
        "never stop being upcast",
        "give that `#[as_message(version = 3)]`",
        "too_new`; keep one",
    ];
    assert_has(faults(builder()).join("\n"), &expected);
    let pool = sqlx::SqlitePool::connect_lazy("sqlite::memory:").unwrap();
    assert_has(faults(builder().database(pool)).concat(), &["cannot be in memory"]);
}
