//! One ignored test for each cargo feature that is off, so that the output shows what was not compiled.

macro_rules! left_out {
    ($($name:ident: $feature:literal,)*) => {$(
        #[cfg(not(feature = $feature))]
        #[test]
        #[ignore = "this feature's tests are not compiled; pass its name to tests/run"]
        fn $name() {
            panic!("these tests need the feature `{0}`; use `tests/run {0}`", $feature);
        }
    )*};
}

left_out! {
    amqp: "amqp",
    beanstalkd: "beanstalkd",
    browser: "browser",
    mysql: "mysql",
    postgres: "postgres",
    redis: "redis",
    sea_orm: "sea-orm",
    sqs: "sqs",
    symfony: "symfony",
    webhook: "webhook",
}
