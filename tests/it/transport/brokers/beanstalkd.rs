//! The Beanstalkd transport.

use std::io::{Read, Write};

use super::*;

common_tests!("beanstalkd");

pub fn ask(broker: &Broker, commands: &str) -> String {
    let mut socket = std::net::TcpStream::connect(("127.0.0.1", broker.port())).unwrap();
    socket.write_all(format!("{commands}\r\nquit\r\n").as_bytes()).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    answer
}

async fn it_conforms() {
    Broker::own("beanstalkd").conforms("", &[], 45_000).await;
}

async fn a_lower_priority_goes_first() {
    let broker = Broker::new("beanstalkd");
    let (app, trace) = broker.app("tube_name=mail&ttr=7");
    app.command_bus()
        .dispatch_with(note("last"), BeanstalkdStamp::new().priority(2000))
        .await
        .unwrap();
    app.command_bus().dispatch(note("usual")).await.unwrap();
    app.command_bus()
        .dispatch_with(note("first"), BeanstalkdStamp::new().priority(0))
        .await
        .unwrap();
    assert_has(ask(&broker, "stats-job 1"), &["tube: mail", "pri: 2000", "ttr: 7"]);
    app.worker().concurrency(1).until_empty().run().await.unwrap();
    assert_eq!(trace.lines(), ["first", "usual", "last"]);
}

async fn a_failed_job_can_be_buried_too() {
    let broker = Broker::new("beanstalkd");
    let (app, _) = broker.app("bury_on_reject=true&max_retries=0&timeout=0");
    app.command_bus().dispatch(Flaky(9)).await.unwrap();
    drain(&app).await;
    assert_has(ask(&broker, "stats-tube async"), &["current-jobs-buried: 1"]);
    assert_eq!(counts(&app).await, [0, 0, 0, 1]);
}

async fn a_job_that_is_too_large_is_refused_alone() {
    let broker = Broker::new("beanstalkd");
    let large = || note("x".repeat(70_000));
    let refused = broker.app("").0.command_bus().dispatch(large()).await.unwrap_err();
    assert_has(format!("{:#}", anyhow::Error::from(refused)), &["`Note`", "`max_message_size`"]);

    let (app, trace) = broker.app("max_message_size=1M");
    let bus = app.command_bus();
    let (first, second, third) =
        tokio::join!(bus.dispatch(note("a")), bus.dispatch(large()), bus.dispatch(note("b")));
    assert_has(format!("{:#}", anyhow::Error::from(second.unwrap_err())), &["JOB_TOO_BIG", "`-z`"]);
    assert_eq!(
        (first.is_ok(), third.is_ok(), drain(&app).await.handled(), trace.lines().len()),
        (true, true, 2, 2)
    );
}

async fn a_job_with_no_room_for_its_error_history_is_dead_lettered_intact() {
    let broker = Broker::new("beanstalkd");
    let shop = broker.shop("max_retries=1&retry_delay=0");
    shop.queue([format!(r#""id": "a", "fails": "{}""#, "x".repeat(64_000))]);
    shop.ok("consume --until-empty");
    assert_eq!((shop.count("start"), shop.counts()), (2, [0, 0, 0, 1]));
    shop.touch("fixed");
    shop.ok("failed retry --force");
    shop.ok("consume --until-empty");
    assert_eq!(shop.count("end a"), 1);
}

async fn a_copy_that_the_server_refuses_holds_up_nothing() {
    let broker = Broker::new("beanstalkd");
    let shop = broker.shop("max_message_size=1M&max_retries=0");
    shop.queue([format!(r#""id": "a", "fails": "{}""#, "x".repeat(64_000))]);
    shop.ok("send 1 100");
    shop.ok("consume --until-empty");
    assert_eq!((shop.handled().len(), shop.counts()), (101, [0, 0, 0, 1]));
}

server_tests![
    it_conforms,
    a_lower_priority_goes_first,
    a_failed_job_can_be_buried_too,
    a_job_that_is_too_large_is_refused_alone,
    a_job_with_no_room_for_its_error_history_is_dead_lettered_intact,
    a_copy_that_the_server_refuses_holds_up_nothing,
];
