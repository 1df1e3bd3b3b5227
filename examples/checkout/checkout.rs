//! The whole process, as one function. Its times are seconds, where a shop would have minutes and days.

use std::time::Duration;

use cqrs_core::workflows::{Flow, Wait, workflow};

use crate::steps::{
    AskForReview, OrderPlaced, PaymentReceived, ReleaseStock, RequestPayment, ReserveStock, Ship,
};

#[workflow(name = "checkout", key = order)]
async fn checkout(
    placed: OrderPlaced,
    flow: Flow,
    payments: Wait<PaymentReceived>,
) -> anyhow::Result<()> {
    let OrderPlaced { order, customer } = placed;
    flow.run(ReserveStock { order }).await?;
    flow.compensate(ReleaseStock { order });
    flow.run(RequestPayment { order, customer }).await?;
    let Some(paid) = payments.next_within(Duration::from_secs(3)).await? else {
        anyhow::bail!("not paid in time");
    };
    flow.run(Ship { order, payment: paid.payment }).await?;
    flow.sleep(Duration::from_secs(2)).await?;
    Ok(flow.run(AskForReview { order }).await?)
}
