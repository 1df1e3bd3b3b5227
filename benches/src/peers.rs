//! The same request through other crates.

use std::convert::Infallible;
use std::hint::black_box;

use medi_rs::{MediCommand, medi_handler, medi_module, mediator};
use tower::util::BoxService;
use tower::{Service, ServiceExt, service_fn};

use crate::repeat;

pub async fn add_one(number: u64) -> u64 {
    number + 1
}

pub async fn tower(rounds: u64) -> u64 {
    let service =
        service_fn(|number: u64| async move { Ok::<u64, Infallible>(add_one(number).await) });
    let mut service: BoxService<u64, u64, Infallible> = black_box(BoxService::new(service));
    repeat(rounds, async |number| service.ready().await.unwrap().call(number).await.unwrap()).await
}

#[derive(MediCommand)]
#[medi_command(return_type = u64, error_type = Infallible)]
struct Add(u64);

#[medi_handler]
async fn add(command: Add) -> Result<u64, Infallible> {
    Ok(add_one(command.0).await)
}

medi_module! {
    manifest arithmetic;
    commands { Add => add; }
}

mediator! {
    struct Mediator {
        event_queue_capacity: 16;
        event_workers: 1;
        modules: [arithmetic];
    }
}

/// Its dispatch is static, so other handlers would change nothing.
pub async fn medi(rounds: u64) -> u64 {
    let mediator: Mediator = Mediator::builder().build();
    repeat(rounds, async |number| mediator.send(Add(number)).await.unwrap()).await
}
