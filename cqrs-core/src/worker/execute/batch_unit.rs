//! Runs a batch of delivered messages through their batch handler, as one unit of work.

use std::error::Error;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;

use crate::bus::delivery::{
    Member, Permit, enlist_inbox, enlist_jobs, hold_while_blocking, note_repeat,
};
use crate::bus::{AfterCommit, Delivery, Frame, Handler, Role, commit};
use crate::message::{BusError, DispatchError, Failure, Payload, Stamps};
use crate::transaction::jobs::JobRun;
use crate::transaction::{Inbox, InboxKey};
use crate::worker::batch::BatchInput;

/// Each member's failure, by its index, and the follow-ups of the batch's commit.
pub(crate) type Ended = (Vec<Option<Failure>>, Option<AfterCommit>);

/// Handles the members in one unit of work.
///
/// If the inbox knows some of them, those count as handled, and the rest get a new unit.
pub(crate) async fn run(handler: &Arc<Handler>, members: Vec<Member>, permit: Permit) -> Ended {
    let mut outcomes: Vec<_> = members.iter().map(|_| None).collect();
    let Some(Member { app, ty, .. }) = members.first() else { return (outcomes, None) };
    let (app, ty) = (app.clone(), *ty);
    let after = AfterCommit::new(app.clone());
    let runs: Vec<_> = members.iter().map(|member| member.run.clone()).collect();
    let shared = members.into_iter().map(|member| (member.payload.into_shared(), member.context));
    let mut left: Vec<_> = shared.enumerate().collect();
    while let Some((_, (_, first))) = left.first() {
        // No stamps: one message's tenant must not be passed on to what follows from another's.
        let frame = Frame::with_causation(&app, ty, Stamps::new(), Arc::clone(first.causation()));
        let input = BatchInput::new(left.iter().map(|(_, member)| member.clone()).collect());
        let runs = left.iter().map(|(index, _)| runs[*index].clone()).collect();
        match run_once(handler, input, runs, frame, &after, &permit).await {
            Ok(failures) => {
                for ((index, _), failure) in left.drain(..).zip(failures) {
                    outcomes[index] = failure;
                }
            }
            Err(repeats) => {
                for index in repeats.into_iter().rev() {
                    let (_, (_, context)) = left.remove(index);
                    note_repeat(handler, ty, context.causation());
                }
            }
        }
    }
    (outcomes, Some(after))
}

/// Gives each message's failure, or fails with the indexes of those that have been committed before.
async fn run_once(
    handler: &Arc<Handler>,
    input: BatchInput,
    runs: Vec<Option<Arc<JobRun>>>,
    mut frame: Frame,
    after: &AfterCommit,
    permit: &Permit,
) -> Result<Vec<Option<Failure>>, Vec<usize>> {
    frame.role = Role::Batch;
    let handled: Vec<_> = input.messages.iter().map(|(_, it)| Arc::clone(it.causation())).collect();
    let failures = Arc::clone(&input.failures);
    let key = |message: &Arc<_>| InboxKey::new(message, &handler.stored_name, None);
    let enlisted = enlist_inbox(&frame, |_| handled.iter().map(key).collect());
    let inbox = enlisted.clone().ok().flatten();
    let unit = AssertUnwindSafe(async {
        enlisted?;
        frame.set_delivery(|| Delivery::To(Arc::clone(handler)))?;
        hold_while_blocking(handler, permit, &frame)?;
        let running = handler.start(&mut Payload::Owned(Box::new(input)), &frame.app);
        frame.run(running).await.inspect_err(|failure| frame.scope().note_failure(failure))?;
        let failed: Vec<_> =
            (0..handled.len()).filter(|it| failures.lock()[*it].is_some()).collect();
        if failed.len() == handled.len() {
            return Ok(());
        }
        let succeeded = runs.into_iter().enumerate().filter(|(at, _)| !failed.contains(at));
        enlist_jobs(&frame, succeeded.filter_map(|(_, run)| run).collect(), handled.clone())?;
        if let Some(inbox) = &inbox {
            inbox.withdraw(failed);
        }
        commit::commit(&frame.take_or_open_scope(), after, &handled).await
    });
    let caught = Inbox::unless_repeated(inbox.as_deref(), unit.catch_unwind()).await;
    let caught = caught.inspect_err(|_| handled.iter().for_each(|it| it.set_committing(false)))?;
    let mut failures: Vec<_> = failures.lock().iter_mut().map(Option::take).collect();
    if let Err(failure) = caught.unwrap_or_else(|panic| Err(BusError::panicked(&*panic).into())) {
        let shared = SharedError(failure.into_cause().into());
        for own in failures.iter_mut().filter(|own| own.is_none()) {
            *own = Some(DispatchError::Handler(shared.clone()).erase());
        }
    }
    Ok(failures)
}

/// The error of a whole batch, as each of its messages has it.
#[derive(Clone, Debug)]
struct SharedError(Arc<dyn Error + Send + Sync>);

impl fmt::Display for SharedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for SharedError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.0.source()
    }
}
