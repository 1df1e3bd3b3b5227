//! What `build()` says about a broker's DSN. Nothing here connects.

use super::*;

#[test]
fn a_mistake_is_named_with_its_fix_and_without_the_password() {
    let mistakes = [
        ("redis://hunter2@h/a/b/c/d", "too long a path"),
        ("redis://hunter2@h:port", "host cannot be read"),
        ("redis://hunter2?x=y@h", "`%3F`"),
        ("redis://hunter2@h/s/g/worker@box", "`%40`"),
        ("amqp://h?queues[a][arguments][x-single-active-consumer]=1", "remove it"),
        ("redis://h?delete_after_akc=1", "did you mean `delete_after_ack`"),
        ("redis://h?ssl[cafile]=ca.pem", "write `rediss://`"),
        ("rediss://h?ssl[ca_file]=ca.pem", "did you mean `cafile`"),
        ("redis://a,b?layout=symfony", "needs a hash tag"),
        ("redis://?sentinel_master=main", "name the sentinels"),
        ("redis://h?layout=php", "`symfony` or `native`"),
        ("amqp://u:hunter2@h?cacert=ca.pem", "write `amqps://`"),
        ("amqp://h?exchange[nmae]=x", "did you mean `name`"),
        ("amqp://h?queues[a][arguments][x-max-length]=many", "is not a number"),
        ("amqp://h?queues[a][arguments]=x", "further brackets"),
        ("amqp://h?queues=a,b", "`queues[NAME]`"),
        ("amqp://h?delay[arguments][x-expires]=1", "could lose delayed messages"),
        ("amqp://h?delay[queue_name_pattern]=x", "`%delay%`"),
        ("beanstalkd://h/mail", "tube_name=mail"),
        ("beanstalkd://h?tube_name=a%0D%0Aquit", "not a tube's name"),
        ("sqs://default/a.b", "not a queue's name"),
        ("sqs://default?secret_key=hunter2", "give both"),
        ("https://example.com/mail", "a queue's URL"),
    ];
    for (dsn, fix) in mistakes {
        if !is_built(dsn) {
            continue;
        }
        let all = faults(app().provide(Trace::default()).transport("async", dsn));
        assert!(
            all.len() == 1 && all[0].contains(fix) && !all[0].contains("hunter2"),
            "{dsn}: {all:?}"
        );
    }
}

#[test]
fn two_transports_cannot_share_a_queue() {
    let pairs = [
        ("redis://h/s", "redis://h:6379?stream=s", true),
        ("redis://h/s/a", "redis://h/s/b", false),
        ("redis://h/s", "redis://h/s?dbindex=1", false),
        ("amqp://h?queues[a]&queues[b]", "amqp://h/%2f/b", true),
        ("amqp://h/%2f/x?queues[a]", "amqp://h/%2f/x?queues[b]", false),
        ("beanstalkd://h?layout=symfony", "beanstalkd://h?tube_name=default", true),
        ("sqs://default/a", "sqs://default?queue_name=a", true),
        ("sqs://default", "sqs://default", false),
    ];
    for (one, other, is_refused) in pairs {
        if !is_built(one) {
            continue;
        }
        let built = app()
            .provide(Trace::default())
            .transport("async", one)
            .transport("other", other)
            .build();
        assert_eq!(
            built.is_err_and(|error| error.to_string().contains("the very same queue")),
            is_refused,
            "{one}"
        );
    }
}

#[cfg(any(feature = "amqp", feature = "redis", feature = "sqs"))]
#[test]
fn the_listing_hides_every_password() {
    for dsn in [
        "redis://hunter2@a,redis://hunter2@b",
        "redis://h?auth=hunter2",
        "amqp://u:hunter2@h",
        "sqs://default?access_key=k&secret_key=hunter2",
    ] {
        if !is_built(dsn) {
            continue;
        }
        let listing = traced(app().transport("async", dsn)).0.registry().to_string();
        assert!(listing.contains("://") && !listing.contains("hunter2"), "{listing}");
    }
}

#[cfg(any(feature = "amqp", feature = "sqs"))]
#[test]
fn a_failure_transport_must_keep_what_it_is_given() {
    let stores = [
        ("sqs://default", true),
        ("amqp://h?queues[f][arguments][x-max-length]=9", true),
        ("amqp://h?queues[f][arguments][x-queue-type]=quorum", false),
        ("amqp://h", false),
    ];
    for (dsn, is_refused) in stores {
        if !is_built(dsn) {
            continue;
        }
        let builder = app().provide(Trace::default()).transport("async", "in-memory://");
        let built = builder.transport("failed", dsn).failure_transport("failed").build();
        assert_eq!(
            built.is_err_and(|error| error.to_string().contains("cannot keep its failures")),
            is_refused,
            "{dsn}"
        );
    }
}
