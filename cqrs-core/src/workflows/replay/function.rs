//! Polls a workflow's function until it is idle, and notices what it must not do.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::FutureExt;

use crate::bus::{AppRef, Frame, Role};
use crate::message::text::clip;
use crate::message::{BusError, CausationChain, MessageType, Stamps, markers};
use crate::workflows::definition::Running;
use crate::workflows::history::{Return, checked_json};

/// A function that wakes itself this often without an input will never be idle.
const MAX_POLLS: u32 = 1_000_000;
const MAX_ERROR_BYTES: usize = 4096;

pub(super) const FOREIGN_AWAIT: &str = "the function awaits something that is not its `Flow` or a `Wait`, such as a timer, a task or a \
    request; use `flow.sleep`, or do that in a step";

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub(super) struct Function {
    /// `None` once it has ended.
    running: Option<Running>,
    woken: Arc<Woken>,
    ty: &'static MessageType,
}

impl Function {
    pub(super) fn new(running: Option<Running>, ty: &'static MessageType) -> Self {
        let running = running.map(|it| tokio::task::coop::unconstrained(it).boxed());
        Self { running, woken: Arc::default(), ty }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.running.is_none()
    }

    /// Whether something has woken it since its last poll, which no call of its own does.
    pub(super) fn was_woken(&self) -> bool {
        self.woken.0.load(Ordering::Relaxed)
    }

    /// Wakes `wakers`, and polls. The error is a reason to park the instance.
    pub(super) fn poll(
        &mut self,
        app: &AppRef,
        wakers: Vec<Waker>,
    ) -> Result<Option<Return>, String> {
        let Some(running) = &mut self.running else { return Ok(None) };
        let causation = Arc::new(CausationChain::holder(self.ty.key, None));
        let mut frame = Frame::with_causation(app, self.ty, Stamps::new(), Arc::clone(&causation));
        frame.role = Role::Workflow;
        let waker = Waker::from(Arc::clone(&self.woken));
        wakers.into_iter().for_each(Waker::wake);
        let poll = || {
            for _ in 0..MAX_POLLS {
                self.woken.0.store(false, Ordering::Relaxed);
                match running.poll_unpin(&mut Context::from_waker(&waker)) {
                    Poll::Pending if self.woken.0.load(Ordering::Relaxed) => {}
                    poll => return Ok(poll),
                }
            }
            Err(FOREIGN_AWAIT.to_owned())
        };
        let polled = catch_unwind(AssertUnwindSafe(|| frame.enter(poll)));
        let polled =
            polled.map_err(|panic| format!("the function {}", BusError::panicked(&*panic)))??;
        if let Some(misuse) = causation.runaway() {
            return Err(misuse.to_string());
        }
        Ok(match polled {
            Poll::Pending => None,
            Poll::Ready(Ok(json)) => {
                let json = json.map_err(|error| format!("its result cannot be stored: {error}"))?;
                Some(Return::Succeeded(checked_json("its result", json)?))
            }
            Poll::Ready(Err(error)) => {
                Some(Return::Failed(clip(&markers::causes(&*error).join(": "), MAX_ERROR_BYTES)))
            }
        })
    }

    /// Drops the function's variables, whose destructors are the user's.
    pub(super) fn end(&mut self) {
        let running = self.running.take();
        drop(catch_unwind(AssertUnwindSafe(|| drop(running))));
    }
}

impl Drop for Function {
    fn drop(&mut self) {
        self.end();
    }
}
