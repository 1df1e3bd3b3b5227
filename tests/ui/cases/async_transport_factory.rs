use cqrs_core::transport::TransportConfig;

#[cqrs_core::transport_factory(scheme = "kafka")]
async fn open(_: &mut TransportConfig<'_>) {}

fn main() {}
