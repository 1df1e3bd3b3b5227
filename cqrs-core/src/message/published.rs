//! The result of the events whose publisher awaits their subscribers.

use std::any::Any;
use std::mem::take;
use std::panic::resume_unwind;
use std::sync::Arc;

use super::text::printable;
use super::{CausationChain, DispatchError, Failure, Outcome, Reply, markers};
use crate::LOG;
use crate::memory::Rare;

/// What became of a publisher's events. If the publisher has gone, dropping this logs the failures.
#[derive(Default)]
pub(crate) struct Published {
    transports: Rare<Box<[Arc<str>]>>,
    failed: Rare<Box<Failed>>,
}

#[derive(Default)]
struct Failed {
    failures: Vec<Failure>,
    first_panic: Option<Box<dyn Any + Send>>,
}

impl Published {
    /// Notes one event's outcome. A panic counts only if middleware has let its failure through.
    #[inline]
    pub(crate) fn add(&mut self, outcome: Outcome, panic: Option<Box<dyn Any + Send>>) {
        match outcome {
            Ok(reply) => self.transports = reply.transports,
            Err(failure) => {
                let failed = self.failed.get_or_insert_default();
                failed.failures.push(failure);
                failed.first_panic = failed.first_panic.take().or(panic);
            }
        }
    }

    /// The publisher's outcome: the first panic, or else the first failure of the bus, or else all
    /// subscribers that failed. `link` knows whether the events began an endless chain.
    #[inline]
    pub(crate) fn into_outcome(mut self, link: &CausationChain) -> Outcome {
        let cycle = link.runaway().map(|cycle| cycle.clone().into());
        match (self.failed.take(), cycle) {
            (Some(mut failed), cycle) => Err(failed.sum_up(cycle)),
            (None, Some(cycle)) => Err(cycle),
            (None, None) => {
                let mut reply = Reply::new(());
                reply.transports = self.transports;
                Ok(reply)
            }
        }
    }
}

impl Failed {
    #[cold]
    fn sum_up(&mut self, cycle: Option<Failure>) -> Failure {
        let failures = take(&mut self.failures);
        if let Some(panic) = self.first_panic.take() {
            resume_unwind(panic);
        }
        let mut subscribers = Vec::new();
        for failure in failures {
            match failure {
                DispatchError::Subscribers(more) => subscribers.extend(more),
                other => return other,
            }
        }
        cycle.unwrap_or(DispatchError::Subscribers(subscribers))
    }
}

impl Drop for Failed {
    fn drop(&mut self) {
        for failure in &self.failures {
            let error = printable(&markers::causes(failure).join(": "));
            tracing::error!(target: LOG, %error, "an event failed after its publisher had gone, and will not be retried");
        }
    }
}
