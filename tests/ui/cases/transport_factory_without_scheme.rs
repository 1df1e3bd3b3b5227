use cqrs_core::transport::TransportConfig;

#[cqrs_core::transport_factory]
fn open(_: &mut TransportConfig<'_>) {}

fn main() {}
