//! When a schedule sends its message: after downtime, across daylight saving time, and through failures and
//! crashes.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use cqrs_core::testing::TestApp;

use crate::support::*;

#[derive(Clone)]
struct Clock(Arc<Mutex<SystemTime>>);

fn time(text: &str) -> SystemTime {
    humantime::parse_rfc3339_weak(text).unwrap()
}

/// An app whose schedules were first seen at a given time.
struct Timed {
    app: TestApp,
    clock: Clock,
    trace: Trace,
}

impl Timed {
    async fn new(builder: AppBuilder, since: &str) -> Self {
        let (clock, trace) = (Clock(Arc::new(Mutex::new(time(since)))), Trace::default());
        let read = clock.clone();
        let builder = builder.provide(trace.clone()).clock(move || *read.0.lock().unwrap());
        let app = TestApp::new(builder).unwrap();
        app.drain().await;
        Self { app, clock, trace }
    }

    /// Advances the clock, runs a worker, and returns what the handlers noted.
    async fn after(&self, seconds: u64) -> Vec<String> {
        *self.clock.0.lock().unwrap() += Duration::from_secs(seconds);
        self.app.drain().await;
        self.trace.take()
    }
}

/// Gives a module the event `Rang`, which is noted with the day and the time of its tick.
macro_rules! bell {
    () => {
        use super::*;

        #[derive(Event)]
        struct Rang(&'static str, Tick);

        #[event_subscriber]
        fn hear(Rang(name, tick): &Rang, trace: &Trace) {
            trace.note(format!(
                "{name} {}",
                &humantime::format_rfc3339(tick.time()).to_string()[8..16]
            ));
        }
    };
}

mod downtime {
    bell!();

    #[scheduled(every = "1h")]
    fn once(tick: Tick) -> Rang {
        Rang("once", tick)
    }

    #[scheduled(cron = "0 * * * *", missed = "all")]
    async fn all(tick: Tick) -> anyhow::Result<Rang> {
        Ok(Rang("all", tick))
    }

    #[scheduled(every = "1h", missed = "none", blocking)]
    fn none(tick: Tick) -> Option<Rang> {
        Some(Rang("none", tick))
    }

    #[tokio::test]
    async fn missed_ticks_collapse_unless_told_otherwise() {
        let timed = Timed::new(builder!(), "2027-01-01 00:30:00").await;
        let after = async |seconds| {
            let mut lines = timed.after(seconds).await;
            lines.sort();
            lines
        };
        assert_eq!(after(1799).await, [""; 0]);
        assert_eq!(after(1).await, ["all 01T01:00", "none 01T01:00", "once 01T01:00"]);
        assert_eq!(
            after(3 * 3600 + 120).await,
            ["all 01T02:00", "all 01T03:00", "all 01T04:00", "once 01T04:00"]
        );
        assert_eq!(after(3600 - 90).await, ["all 01T05:00", "none 01T05:00", "once 01T05:00"]);

        *timed.clock.0.lock().unwrap() = time("2027-01-01 03:59:59");
        assert_eq!(after(1).await, [""; 0], "a clock that goes back repeats nothing");
    }
}

mod years_of_downtime {
    bell!();

    #[scheduled(cron = "* * * * * *")]
    fn each_second(tick: Tick) -> Rang {
        Rang("", tick)
    }

    #[tokio::test]
    async fn are_not_walked_through() {
        let timed = Timed::new(builder!(), "2027-01-01 00:00:00").await;
        assert_eq!(timed.after(3653 * 86_400 + 60).await, [" 01T00:01"]);
    }
}

mod daylight_saving {
    bell!();

    #[scheduled(cron = "30 2 * * *", timezone = "Europe/Prague")]
    fn nightly(tick: Tick) -> Rang {
        Rang("nightly", tick)
    }

    #[scheduled(cron = "30 2,14 * * *", timezone = "Europe/Prague")]
    fn twice(tick: Tick) -> Rang {
        Rang("twice", tick)
    }

    #[scheduled(cron = "30 * * * *", timezone = "Europe/Prague")]
    fn hourly(tick: Tick) -> Rang {
        Rang("hourly", tick)
    }

    /// The ticks of each schedule in two days, in UTC, when a worker polls every `minutes` minutes.
    async fn two_days(since: &str, minutes: u64) -> [Vec<String>; 3] {
        let (timed, mut lines) = (Timed::new(builder!(), since).await, Vec::new());
        for _ in 0..48 * 60 / minutes {
            lines.extend(timed.after(60 * minutes).await);
        }
        ["nightly ", "twice ", "hourly "].map(|name| {
            lines.iter().filter_map(|line| Some(line.strip_prefix(name)?.to_owned())).collect()
        })
    }

    #[tokio::test]
    async fn a_time_that_is_skipped_or_repeated_runs_once() {
        for minutes in [10, 45] {
            let [nightly, twice, hourly] = two_days("2027-03-27 12:00:00", minutes).await;
            assert_eq!(nightly, ["28T01:00", "29T00:30"]);
            assert_eq!((twice.len(), hourly.len()), (4, 48));
            let [nightly, twice, hourly] = two_days("2027-10-30 12:00:00", minutes).await;
            assert_eq!(nightly, ["31T00:30", "01T01:30"]);
            assert_eq!((twice.len(), hourly.len()), (4, 48));
        }
    }
}

mod failures {
    use super::*;

    struct Reports;

    #[as_message(transport = "async")]
    #[derive(Serialize, Deserialize)]
    struct Report;

    #[handlers]
    impl Reports {
        /// Asks for the daily report.
        #[scheduled(cron = "@daily", name = "report")]
        fn daily(
            &self,
            fault: &Mutex<&'static str>,
            trace: &Trace,
        ) -> anyhow::Result<Option<Report>> {
            trace.note("asked");
            let fault = *fault.lock().unwrap();
            match fault {
                "error" => anyhow::bail!("no \u{1b}report"),
                "panic" => panic!("oh"),
                "final" => Err(Unrecoverable::new("never").into()),
                "nothing" => Ok(None),
                _ => Ok(Some(Report)),
            }
        }

        #[command_handler]
        fn report(&self, _: Report, context: Context, trace: &Trace) -> Result<(), &'static str> {
            trace.note(format!("attempt {}", context.attempt()));
            if context.attempt() == 1 { Err("not yet") } else { Ok(()) }
        }
    }

    async fn with(fault: &'static str) -> Timed {
        Timed::new(builder!().provide(Reports).provide(Mutex::new(fault)), "2027-01-01 23:59:59")
            .await
    }

    #[tokio::test]
    async fn its_message_is_routed_and_retried_as_usual() {
        let timed = with("").await;
        assert_eq!(timed.after(1).await, ["asked", "attempt 1", "attempt 2"]);
        let [status] = &timed.app.schedules().await.unwrap()[..] else { panic!() };
        assert_eq!((status.name(), status.error()), ("report", None));
        assert_eq!(
            [status.last_run(), status.next_run()],
            ["2027-01-02 00:00:00", "2027-01-03 00:00:00"].map(|text| Some(time(text)))
        );
        assert_has(
            timed.app.registry(),
            &["@daily in UTC -> Report", "Asks for the daily report."],
        );
        assert_has(timed.app.registry().to_mermaid(), &["daily in UTC"]);
    }

    #[tokio::test]
    async fn a_function_that_fails_gets_three_retries_and_the_next_tick_still_comes() {
        for (fault, runs, error) in [
            ("error", 4, Some("report")),
            ("panic", 4, Some("oh")),
            ("final", 1, Some("never")),
            ("nothing", 1, None),
        ] {
            let (timed, mut asked) = (with(fault).await, 0);
            for _ in 0..10 {
                asked += timed.after(5).await.len();
            }
            let status = timed.app.schedules().await.unwrap().remove(0);
            assert_eq!((asked, status.error().is_some()), (runs, error.is_some()), "{fault}");
            assert_has(status.error().unwrap_or_default(), error.as_slice());

            *timed.app.get::<Arc<Mutex<&str>>>().lock().unwrap() = "";
            assert_eq!(timed.after(86_400).await.len(), 3);
            assert_eq!(timed.app.schedules().await.unwrap()[0].error(), None);
        }
    }

    #[tokio::test]
    async fn a_tick_outlasts_an_outage_of_its_transport() {
        let (file, clock) = (QueueFile::new(), Arc::new(Mutex::new(time("2027-01-01 23:59:59"))));
        let read = Arc::clone(&clock);
        let builder = builder!()
            .provide(Reports)
            .provide(Mutex::new(""))
            .clock(move || *read.lock().unwrap());
        let (app, _) = traced(
            builder
                .transport("async", file.dsn("mode=rw"))
                .transport("state", "in-memory://")
                .shared_state("state"),
        );
        for round in 0..12 {
            if round == 10 {
                assert_has(
                    app.schedules().await.unwrap()[0].error().unwrap(),
                    &["did not take the message"],
                );
                std::fs::write(file.path(), "").unwrap();
            }
            app.worker().transports(["state"]).until_empty().run().await.unwrap();
            *clock.lock().unwrap() += Duration::from_secs(60);
        }
        assert_eq!(file.rows().await.len(), 1);
    }
}

mod unrouted {
    use super::*;

    struct Tidy;

    #[scheduled(every = "1h")]
    fn hourly() -> Tidy {
        Tidy
    }

    #[command_handler]
    fn tidy(_: Tidy, trace: &Trace) -> Result<(), &'static str> {
        trace.note("tried");
        Err("no")
    }

    #[tokio::test]
    async fn a_handler_that_fails_is_retried_with_its_tick_even_among_sequential_commands() {
        let timed = Timed::new(builder!().sequential_commands(true), "2027-01-01 00:59:59").await;
        assert_eq!([timed.after(1).await, timed.after(2).await], [["tried"]; 2]);
    }

    /// The clock has moved on each time that it is read, as behind a slow database.
    #[tokio::test]
    async fn a_claim_that_took_long_to_store_is_renewed_before_the_tick_runs() {
        let (file, reads) = (QueueFile::new(), Arc::new(Mutex::new(Vec::<&str>::new())));
        let script = Arc::clone(&reads);
        let clock = move || {
            time(&format!("2027-01-01 {}", script.lock().unwrap().pop().unwrap_or("01:00:06")))
        };
        let rival =
            builder!().transport("state", file.dsn("")).clock(|| time("2027-01-01 01:00:06"));
        let (rival, trace) = traced(rival);
        let first = builder!().transport("state", file.dsn("")).provide(trace.clone()).clock(clock);
        let first = first.middleware(Meanwhile(rival)).build().unwrap();
        *reads.lock().unwrap() = vec!["01:00:00", "01:00:00", "00:59:59"];
        drain(&first).await;
        assert_eq!(trace.lines(), ["tried"]);
    }

    /// Lets another worker look for ticks while this one's is running.
    struct Meanwhile(App);

    impl Middleware for Meanwhile {
        async fn handle(&self, envelope: Envelope, next: Next<'_>) -> Outcome {
            tokio::spawn(self.0.worker().until_empty().run()).await.unwrap().unwrap();
            next.run(envelope).await
        }
    }
}

#[cfg(feature = "beanstalkd")]
mod refused_by_beanstalkd {
    use super::*;

    #[as_message(transport = "async")]
    #[derive(Command, Serialize, Deserialize)]
    struct Large(String);

    #[scheduled(every = "1h")]
    fn hourly() -> Large {
        Large("x".repeat(100_000))
    }

    #[tokio::test]
    async fn a_message_that_its_transport_can_never_take_does_not_stop_the_schedule() {
        let clock = Arc::new(Mutex::new(time("2027-01-01 00:59:59")));
        let read = Arc::clone(&clock);
        let builder = builder!()
            .transport("async", "beanstalkd://127.0.0.1:1")
            .transport("state", "in-memory://");
        let app =
            builder.shared_state("state").clock(move || *read.lock().unwrap()).build().unwrap();
        for _ in 0..6 {
            app.worker().transports(["state"]).until_empty().run().await.unwrap();
            *clock.lock().unwrap() += Duration::from_secs(60);
        }
        assert_eq!(app.schedules().await.unwrap()[0].next_run(), Some(time("2027-01-01 02:00:00")));
    }
}

mod wiring {
    use super::*;

    struct Sweep;

    #[command_handler]
    fn sweep(_: Sweep, _: Tick) {}

    #[scheduled(every = "1m", name = "sweep")]
    fn first(_: &Trace) -> Sweep {
        Sweep
    }

    #[scheduled(every = "2m", name = "sweep")]
    fn second() -> Sweep {
        Sweep
    }

    #[test]
    fn faults_show_at_the_start() {
        assert_has(
            faults(builder!()).concat(),
            &[
                "only a `#[scheduled]` function can",
                "needs the service `Trace`",
                "are both called `sweep`",
            ],
        );
    }
}

fn timed(dsn: &str) -> Shop {
    Shop::new().with("TIMED", "1").with("CQRS_TRANSPORT", dsn)
}

/// The ticks of one schedule that have been handled, in order.
fn ticks(shop: &Shop, schedule: &str) -> Vec<u64> {
    let mut all: Vec<u64> = shop
        .handled()
        .iter()
        .filter_map(|line| line.strip_prefix(schedule)?.trim().parse().ok())
        .collect();
    all.sort_unstable();
    all
}

fn run_at(shop: &Shop, seconds: u64, arguments: &str) -> ProcessOutput {
    let mut command = shop.command(arguments);
    command.env("CLOCK", seconds.to_string());
    ChildProcess::new(command).wait()
}

#[test]
fn a_repeat_that_is_dropped_leaves_no_deduplication_key_behind() {
    let shop = timed("sqlite://cqrs.db");
    let work = |seconds| run_at(&shop, seconds, "consume --schedules sweep --until-empty").code;
    work(1);
    shop.touch("die after the send");
    assert_eq!([3600, 3601, 3610, 7200].map(work), [None, Some(0), Some(0), Some(0)]);
    assert_eq!(shop.count("swept"), 2);
}

fn a_crash_around_the_send_neither_loses_nor_repeats_a_tick(shop: Shop) {
    let run = |seconds: u64, arguments: &str| run_at(&shop, seconds, arguments);
    let send =
        |seconds| run(seconds, "consume --schedules slow --exclude async --until-empty").code;
    assert_eq!(send(5), Some(0));
    for (moment, tick) in [("die before the send", 10), ("die after the send", 30)] {
        shop.touch(moment);
        assert_eq!([send(tick), send(tick + 1)], [None, Some(0)]);
        assert_has(run(tick + 1, "debug").out, &[&format!("next run 1970-01-01T00:00:{tick}Z")]);
        // The lease has run out, and the next tick is due.
        assert_eq!([send(tick + 10), send(tick + 11)], [Some(0); 2]);
    }
    shop.ok("consume --no-schedules --until-empty");
    assert_eq!(ticks(&shop, "slow"), [10_000, 20_000, 30_000, 40_000]);
    assert_has(
        run(45, "debug").out,
        &["every 10s -> Beat", "last run 1970-01-01T00:00:40Z, next run 1970-01-01T00:00:50Z"],
    );
}

#[test]
fn a_crash_around_the_send_on_sqlite_and_with_an_outbox() {
    a_crash_around_the_send_neither_loses_nor_repeats_a_tick(timed("sqlite://cqrs.db"));
    a_crash_around_the_send_neither_loses_nor_repeats_a_tick(
        timed("sqlite://cqrs.db").with("DATABASE", "sqlite://app.db?mode=rwc"),
    );
}

#[cfg(any(feature = "mysql", feature = "postgres", feature = "redis"))]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn a_crash_around_the_send_on_servers() {
    for kind in built(["postgres", "mysql"]) {
        a_crash_around_the_send_neither_loses_nor_repeats_a_tick(timed(
            &Database::new(kind).await.dsn(""),
        ));
    }
    if is_built("redis") {
        a_crash_around_the_send_neither_loses_nor_repeats_a_tick(timed(
            &Server::start("redis").dsn,
        ));
    }
}

#[cfg(any(feature = "postgres", feature = "redis"))]
#[tokio::test]
#[ignore = "needs a server; use tests/run"]
async fn three_workers_that_are_killed_every_four_seconds_send_each_tick_once() {
    let database = if is_built("postgres") { Some(Database::new("postgres").await) } else { None };
    let redis = is_built("redis").then(|| Server::start("redis"));
    let mut dsns = vec!["sqlite://cqrs.db".to_owned()];
    dsns.extend(database.as_ref().map(|database| database.dsn("")));
    dsns.extend(redis.as_ref().map(|redis| redis.dsn.clone()));
    let _slow = test_timeout::slow_step();
    std::thread::scope(|scope| {
        for dsn in &dsns {
            let shop = timed(dsn);
            scope.spawn(move || {
                // These workers only send ticks and handle none, since a kill could make a handler run twice.
                let start = || shop.start("consume --exclude async");
                let (mut workers, began): (Vec<ChildProcess>, _) =
                    ((0..3).map(|_| start()).collect(), Instant::now());
                for turn in 1..=27 {
                    test_timeout::restart();
                    until(|| began.elapsed() >= Duration::from_secs(4) * turn / 3);
                    workers[turn as usize % 3] = start();
                }
                // A killed worker's claim holds its schedule up, so the last three may have to catch up.
                until(|| shop.counts()[0] >= 180);
                drop(workers);
                shop.ok("consume --no-schedules --until-empty");
                for (schedule, period, least) in [("slow", 10_000, 2), ("fast", 200, 150)] {
                    let all = ticks(&shop, schedule);
                    assert!(
                        all.len() >= least
                            && all.windows(2).all(|pair| pair[1] - pair[0] == period),
                        "{all:?}"
                    );
                }
            });
        }
    });
}

#[tokio::test]
async fn operators_see_the_runs_and_choose_the_schedules() {
    let shop = timed("sqlite://cqrs.db").with("CLOCK", "5");
    assert_has(
        shop.run("consume --schedules sloe").err,
        &["no schedule `sloe`", "did you mean `slow`"],
    );
    shop.ok("consume --until-empty");
    let shop = shop.with("CLOCK", "12");
    shop.ok("consume --schedules slow --until-empty");
    assert_eq!(shop.handled(), ["slow 10000"]);

    let dashboard = shop.start("dashboard --listen 0");
    let overview = crate::dashboard::overview(&Http::of(&dashboard)).await;
    let slow = &overview["schedules"]["all"][1];
    assert_eq!(
        [&slow["last_run"], &slow["next_run"]],
        ["1970-01-01T00:00:10.000Z", "1970-01-01T00:00:20.000Z"]
    );
    assert_eq!(&shop.json("debug")["schedules"][1]["runs"], slow);

    shop.file.execute("UPDATE cqrs_shared SET owner = 'oops' WHERE name LIKE 'schedule:%'").await;
    assert_has(shop.run("consume --until-empty").err, &["schedule `fast`", "damaged"]);
    let listed = shop.run("debug");
    assert_has(listed.out + &listed.err, &["every 10s", "left out"]);
}
