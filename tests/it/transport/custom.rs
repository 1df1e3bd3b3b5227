//! Registering a custom transport under a DSN scheme. The example `spool` serves as one.

use cqrs_core::transport::TransportConfig;
use spool::Spool;

use crate::support::*;

#[as_message(transport = "async")]
#[derive(Serialize, Deserialize)]
struct Job;

#[command_handler]
fn job(_: Job) {}

fn refuse(config: &mut TransportConfig<'_>) -> Result<Spool, String> {
    let (shards, wait) = (config.option::<u8>("shards"), config.duration("wait"));
    Err(format!("{} {} {shards:?} {wait:?}", config.location(), config.queue_name()))
}

#[tokio::test]
async fn an_attribute_registers_a_scheme() {
    let folder = tempfile::tempdir().unwrap();
    let app = builder!()
        .transport("async", format!("spool://{}?max_retries=1", folder.path().display()))
        .build()
        .unwrap();
    app.command_bus().dispatch(Job).await.unwrap();
    assert_eq!(app.transport("async").unwrap().counts().await.unwrap().ready, 1);
    assert_eq!((drain(&app).await.handled(), app.transport("other").is_none()), (1, true));
}

#[test]
fn the_builder_beats_an_attribute_and_a_built_in_scheme() {
    for scheme in ["spool", "sqlite"] {
        let builder = builder!()
            .transport_factory(scheme, refuse)
            .transport("async", format!("{scheme}://a%20b?shards=3&wait=2"));
        assert_eq!(faults(builder), ["transport `async`: a b async Some(3) Some(2s)"]);
    }
}

#[test]
fn mistakes_with_schemes_and_options_are_faults() {
    let with = |dsn: &str| builder!().transport_factory("kafka", refuse).transport("async", dsn);
    assert_has(&faults(with("kafak://"))[0], &["did you mean `kafka`"]);
    assert_has(&faults(with("zzz://"))[0], &["`kafka`", "`spool`", "`redis`"]);
    assert_has(&faults(with("kafka://?shards=many"))[1], &["option `shards`", "invalid digit"]);
    assert_has(&faults(with("spool://x?shards=1"))[0], &["unknown option `shards`"]);
    assert_has(
        &faults(with("sync://").transport_factory("Kafka", refuse))[0],
        &["has a factory already"],
    );
    assert_has(
        &faults(with("sync://").transport_factory("nats://", refuse))[0],
        &["without `://`"],
    );
}
