//! Checks that an error's kind is right about whether each message was stored.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::Outcome;
use super::probe::{POLL_INTERVAL, Probe, WAIT_TIMEOUT, message, numbers, require, sorted};
use crate::message::BoxError;
use crate::transport::{TransportError, TransportErrorKind, Verdict};

/// Sends a batch whose middle message the back end never takes.
pub(super) async fn refusal(probe: &Probe<'_>) -> Outcome {
    let refused = probe.suite.refused.clone().ok_or("no message to refuse was given")?;
    let batch = [message(0, Duration::ZERO), refused, message(2, Duration::ZERO)];
    let error = probe.queue.send(&batch).await.err().ok_or("the message was taken")?;
    let kinds = [0, 1, 2].map(|at| error.for_message(at).map(TransportError::kind));
    require!(
        kinds[1],
        Some(TransportErrorKind::Permanent),
        "the kind of the refused message's error"
    );
    let is_blamed = [kinds[0], kinds[2]].contains(&Some(TransportErrorKind::Permanent));
    require!(
        is_blamed && error.is_for_each_message(),
        false,
        "whether a good message has a permanent error of its own"
    );
    check_arrivals(probe, &[(0, kinds[0]), (2, kinds[2])]).await
}

/// A message's number, and the kind of its error if it had one.
pub(super) type Sent = (u32, Option<TransportErrorKind>);

/// Sends one message after another until `outage` has ended, and then until one is taken.
pub(super) async fn send_during(
    probe: &Probe<'_>,
    outage: impl Future<Output = ()>,
) -> Result<Vec<Sent>, BoxError> {
    let is_over = AtomicBool::new(false);
    let sending = async {
        let mut all = Vec::new();
        loop {
            let number = all.len() as u32;
            let is_last = is_over.load(Ordering::Relaxed);
            let error = probe.queue.send(&[message(number, Duration::ZERO)]).await.err();
            let kind = error.as_ref().map(TransportError::kind);
            require!(
                kind == Some(TransportErrorKind::Permanent),
                false,
                "whether a send during an outage had a permanent error"
            );
            all.push((number, kind));
            if is_last && kind.is_none() {
                return Ok(all);
            }
            tokio::time::sleep(5 * POLL_INTERVAL).await;
        }
    };
    let waiting = async {
        outage.await;
        is_over.store(true, Ordering::Relaxed);
    };
    tokio::join!(sending, waiting).0
}

/// Checks that each accepted message arrives, and that none arrives whose error was not an unknown
/// outcome.
pub(super) async fn check_arrivals(probe: &Probe<'_>, sent: &[Sent]) -> Outcome {
    let mut arrived = Vec::new();
    let started = tokio::time::Instant::now();
    let missing = |arrived: &[u32]| -> Vec<u32> {
        let taken = sent.iter().filter(|(_, kind)| kind.is_none()).map(|(number, _)| *number);
        taken.filter(|number| !arrived.contains(number)).collect()
    };
    loop {
        let held = probe.poll().await?;
        probe.settle(&held, Verdict::Done).await?;
        arrived.extend(numbers(&held));
        if held.is_empty() && (missing(&arrived).is_empty() || started.elapsed() > WAIT_TIMEOUT) {
            break;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    require!(missing(&arrived), [0; 0], "the messages that were taken, and did not arrive");
    let may_arrive = |number: &u32| {
        [None, Some(TransportErrorKind::UnknownOutcome)]
            .iter()
            .any(|kind| sent.contains(&(*number, *kind)))
    };
    arrived.retain(|number| !may_arrive(number));
    require!(
        sorted(arrived),
        [0; 0],
        "the messages that arrived, although their errors said that they were not stored"
    );
    Ok(())
}
