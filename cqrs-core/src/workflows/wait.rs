//! [`Wait`], the parameter through which a workflow receives events.

use std::fmt;
use std::marker::PhantomData;
use std::panic::Location;
use std::time::Duration;

use super::replay::{Answer, Site, Wanted};
use super::{Call, Flow, StepError};

/// The events of one type that belong to this instance, oldest first.
///
/// An event finds its instance by the field that has the key's name, or by the one that `#[key(field)]` on the
/// parameter names. It is kept if it comes before the wait. It is also kept if it comes before the start, for
/// [`workflow_event_retention`](crate::AppBuilder::workflow_event_retention).
pub struct Wait<E> {
    flow: Flow,
    /// Its place among the function's `Wait` parameters.
    index: usize,
    event: PhantomData<fn() -> E>,
}

impl<E> Wait<E> {
    pub(super) fn new(flow: Flow, index: usize) -> Self {
        Self { flow, index, event: PhantomData }
    }
}

impl<E: Send + 'static> Wait<E> {
    /// Waits for the next event, however long that takes.
    ///
    /// # Errors
    /// If the workflow is cancelled.
    #[track_caller]
    pub fn next(&self) -> Call<E> {
        let (this, site) = (self.clone(), Location::caller());
        Call(Box::pin(async move {
            match this.receive(None, site).await? {
                Some(event) => Ok(event),
                None => this.flow.misfit(site).await,
            }
        }))
    }

    /// Waits for the next event, and gives `None` after `timeout`. An event that was stored before then wins,
    /// however late a worker looks.
    ///
    /// # Errors
    /// If the workflow is cancelled.
    #[track_caller]
    pub fn next_within(&self, timeout: Duration) -> Call<Option<E>> {
        let (this, site) = (self.clone(), Location::caller());
        Call(Box::pin(async move { this.receive(Some(timeout), site).await }))
    }

    async fn receive(&self, timeout: Option<Duration>, site: Site) -> Result<Option<E>, StepError> {
        let workflow = self.flow.0.lock().workflow.clone();
        let ty = workflow.spec.waits[self.index].event;
        let Answer::Event(event) = self.flow.call(Wanted::Wait(ty, timeout), site).await? else {
            return Ok(None);
        };
        match self.flow.or_park(event.decode(ty, &workflow.upcasters), site).await.downcast() {
            Ok(event) => Ok(Some(*event)),
            Err(_) => self.flow.misfit(site).await,
        }
    }
}

impl<E> Clone for Wait<E> {
    fn clone(&self) -> Self {
        Self::new(self.flow.clone(), self.index)
    }
}

impl<E> fmt::Debug for Wait<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wait").finish_non_exhaustive()
    }
}
