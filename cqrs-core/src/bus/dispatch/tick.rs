//! One tick of a schedule, as a unit of work: its function runs, and its message is sent.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::request::When;
use super::{by_name, request};
use crate::bus::AppRef;
use crate::bus::handler::adapter::{Handler, mismatch};
use crate::bus::storage::{InboxKey, Stake};
use crate::bus::unit_of_work::frame::Frame;
use crate::bus::unit_of_work::scope::{Role, Scope};
use crate::message::OfTick;
use crate::message::descriptor::TypeKey;
use crate::message::{CausationChain, Failure, IntoStamps, MessageId, MessageType, Payload};

/// `function` gives an `Option<Payload>` of the type `ty`. In an app with a database, the inbox lets a
/// tick commit once, and its repeat counts as a success.
pub(crate) async fn run(
    app: &AppRef,
    function: &Arc<Handler>,
    ty: &'static MessageType,
    tick: OfTick,
    shutdown: CancellationToken,
) -> Result<(), Failure> {
    let mut causation = CausationChain::in_worker(TypeKey::of::<Schedule>(), shutdown);
    causation.is_message = false;
    let stamps = || tick.clone().into_stamps();
    let frame =
        Frame::new(Scope::new(app.clone(), Role::Writer, Arc::new(causation), stamps(), None), ty);
    let level = frame.scope.stake.level.clone().inspect(|level| level.want());
    let ticket = || InboxKey {
        id: MessageId::of_moment(tick.at.unsigned_abs()),
        transport: "(schedule)".into(),
        handler: Arc::clone(&function.name),
        acknowledgement: None,
    };
    let unit = async {
        let (frame, output) = function.invoke(Payload::Owned(Box::new(())), frame).await?;
        if let Some(message) = *output.downcast::<Option<Payload>>().map_err(|_| mismatch())? {
            frame.enter(by_name::send(app, ty, message, stamps(), When::AtOnce)).await?;
        }
        request::finish(frame).await
    };
    Stake::once(level, || vec![ticket()], unit).await.unwrap_or(Ok(()))
}

/// What a tick is called in a chain of messages.
struct Schedule;
