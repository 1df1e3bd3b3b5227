//! Which back ends this build has, for the tests that loop over several.

/// Whether the back end of this DSN or scheme is compiled in.
pub fn is_built(dsn: &str) -> bool {
    let optional = [
        ("amqp", cfg!(feature = "amqp")),
        ("beanstalkd", cfg!(feature = "beanstalkd")),
        ("https", cfg!(feature = "sqs")),
        ("mysql", cfg!(feature = "mysql")),
        ("postgres", cfg!(feature = "postgres")),
        ("redis", cfg!(feature = "redis")),
        ("sqs", cfg!(feature = "sqs")),
    ];
    optional.iter().all(|(scheme, is_on)| *is_on || !dsn.starts_with(scheme))
}

/// Those of these schemes whose back ends are compiled in.
pub fn built<const N: usize>(schemes: [&str; N]) -> impl Iterator<Item = &str> {
    schemes.into_iter().filter(|scheme| is_built(scheme))
}
