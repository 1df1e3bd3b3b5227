//! One tick of a schedule, as a unit of work: its function runs, and its message is sent.

use std::pin::pin;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::yields::Message;
use crate::bus::delivery::enlist_inbox;
use crate::bus::{AppRef, Delivery, Frame, Handler, When, commit};
use crate::by_name;
use crate::message::descriptor::TypeKey;
use crate::message::{
    CausationChain, Failure, IntoStamps, MessageId, MessageType, OfTick, Payload,
};
use crate::transaction::{Inbox, InboxKey};

/// The name of a tick in the error about an endless chain.
struct Schedule;

/// The first link of the chain of a tick's messages.
pub(crate) fn causation(shutdown: CancellationToken) -> Arc<CausationChain> {
    let mut causation = CausationChain::in_worker(TypeKey::of::<Schedule>(), shutdown);
    causation.is_message = false;
    Arc::new(causation)
}

/// `function` gives an `Option<Message>` of the type `ty`. In an app with a database, the inbox lets a
/// tick commit once, and its repeat counts as a success.
pub(crate) async fn run(
    app: &AppRef,
    function: &Arc<Handler>,
    ty: &'static MessageType,
    tick: OfTick,
    causation: &Arc<CausationChain>,
) -> Result<(), Failure> {
    let stamps = || tick.clone().into_stamps();
    let mut frame = Frame::with_causation(app, ty, stamps(), Arc::clone(causation));
    let key = InboxKey {
        message: Arc::clone(causation),
        id: MessageId::of_moment(tick.at.unsigned_abs()),
        transport: "(schedule)".into(),
        handler: Arc::clone(&function.name),
        acknowledgement: None,
    };
    frame.set_delivery(|| Delivery::Keyed(Box::new(key.clone())))?;
    let inbox = enlist_inbox(&frame, |_| vec![key])?;
    if let Some(transaction) = frame.scope().savepoint() {
        transaction.include_messages();
    }
    let unit = async {
        let running = function.start(&mut Payload::Owned(Box::new(())), app);
        let reply = frame.run(running).await?;
        let message: Option<Message> = reply.into_output()?;
        if let Some(Message(payload, own)) = message {
            let stamps = (own, stamps()).into_stamps();
            frame.run(pin!(by_name::send(app, ty, payload, stamps, When::Inline))).await?;
        }
        commit::finish(frame.take_or_open_scope(), None, &[]).await
    };
    Inbox::unless_repeated(inbox.as_deref(), unit).await.unwrap_or(Ok(()))
}
