//! What `#[workflow]` declares, and an app's workflows.

use std::any::Any;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::Serialize;

use super::cache::Cache;
use super::{Flow, Wait};
use crate::bus::AppInner;
use crate::codec::upcast::Upcasters;
use crate::message::descriptor::Field;
use crate::message::key::field_as_key;
use crate::message::kinds::{AsCommand, AsEvent};
use crate::message::probe::Routable;
use crate::message::text::{printable, suggest};
use crate::message::{
    AnyBox, BoxError, BusError, Command, ErrorKind, Event, HandlerError, MessageType, finite,
};
use crate::transport::Queue;

/// A running function. It gives the JSON of its result, unless that cannot be written, or its error.
pub(super) type Running = BoxFuture<'static, Result<serde_json::Result<Vec<u8>>, BoxError>>;

/// A workflow as its attribute describes it.
#[doc(hidden)]
pub struct WorkflowSpec {
    pub name: &'static str,
    pub path: &'static str,
    pub doc: &'static str,
    pub mentions: &'static [&'static str],
    pub function: Function,
    pub key: Option<Key>,
    pub waits: Vec<Awaited>,
}

#[doc(hidden)]
pub struct Function {
    pub(crate) start: &'static MessageType,
    /// Gives `None` for an input of another type.
    pub(super) call: Box<dyn Fn(AnyBox, Flow) -> Option<Running> + Send + Sync>,
}

/// The field by which a message finds its instance.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Key {
    pub field: &'static str,
    pub read: Field,
}

/// A `Wait` parameter.
#[doc(hidden)]
pub struct Awaited {
    pub(crate) event: &'static MessageType,
    pub(crate) key: Key,
}

/// Implemented by `#[as_message(workflow)]`.
#[doc(hidden)]
pub trait WorkflowCommand {}

/// What a workflow takes first. `Kind` is an inferred marker that keeps the two implementations apart.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot start a workflow",
    label = "neither an event that can be stored, nor a workflow's command",
    note = "give an event `#[as_message]` and `#[derive(Event)]`, or a command `#[as_message(workflow)]` and `#[derive(Command)]`"
)]
#[doc(hidden)]
pub trait Starts<Kind, Output>: Send + 'static {
    fn ty() -> &'static MessageType;
}

#[diagnostic::do_not_recommend]
impl<E: Event + Routable> Starts<AsEvent, ()> for E {
    fn ty() -> &'static MessageType {
        E::__derived()
    }
}

#[diagnostic::do_not_recommend]
impl<C: Command + WorkflowCommand> Starts<AsCommand, C::Output> for C {
    fn ty() -> &'static MessageType {
        C::__derived()
    }
}

/// What a workflow may return, if its result has to be a `T`.
#[diagnostic::on_unimplemented(
    message = "this workflow cannot return `{Self}`",
    label = "expected `{T}`, or a `Result` of it",
    note = "a workflow that an event starts has no result; a command declares one with `#[command(output = ..)]`"
)]
#[doc(hidden)]
pub trait WorkflowReturn<const IS_RESULT: bool, T>: Send + 'static {
    fn into_result(self) -> Result<T, BoxError>;
}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static> WorkflowReturn<false, T> for T {
    fn into_result(self) -> Result<T, BoxError> {
        Ok(self)
    }
}

#[diagnostic::do_not_recommend]
impl<T: Send + 'static, E: HandlerError> WorkflowReturn<true, T> for Result<T, E> {
    fn into_result(self) -> Result<T, BoxError> {
        self.map_err(Into::into)
    }
}

/// The start of a workflow, with the type of its result.
#[doc(hidden)]
pub struct Start<M, T>(&'static MessageType, std::marker::PhantomData<fn(M) -> T>);

#[doc(hidden)]
pub fn start<M: Starts<Kind, T>, Kind, T>() -> Start<M, T> {
    Start(M::ty(), std::marker::PhantomData)
}

impl<M: 'static, T: 'static> Start<M, T> {
    /// Erases the types of a workflow's function, for generated code. As a method, it makes the start decide
    /// the result's type, so that a wrong one is an error on the function's.
    pub fn function<R: WorkflowReturn<IS_RESULT, T>, const IS_RESULT: bool>(
        self,
        function: fn(M, Flow) -> BoxFuture<'static, R>,
    ) -> Function {
        let start = self.0;
        let encode = move |result: T| {
            start.output_json.map_or_else(|| finite::to_json(&()), |it| it(&result))
        };
        let call = move |input: AnyBox, flow| {
            let running = function(*input.downcast().ok()?, flow);
            Some(running.map(move |returned| returned.into_result().map(encode)).boxed())
        };
        Function { start, call: Box::new(call) }
    }
}

/// What a `Wait` may take.
#[diagnostic::on_unimplemented(
    message = "a workflow cannot wait for `{Self}`",
    label = "not an event that can be stored",
    note = "put `#[as_message]` and `#[derive(Event, serde::Serialize, serde::Deserialize)]` on `{Self}`"
)]
#[doc(hidden)]
pub trait Awaitable {
    fn ty() -> &'static MessageType;
}

#[diagnostic::do_not_recommend]
impl<E: Event + Routable> Awaitable for E {
    fn ty() -> &'static MessageType {
        E::__derived()
    }
}

#[doc(hidden)]
pub fn awaited<E: Awaitable>(key: Key) -> Awaited {
    Awaited { event: E::ty(), key }
}

/// Makes the `Wait` parameter at `index` among them.
#[doc(hidden)]
pub fn wait<E>(flow: &Flow, index: usize) -> Wait<E> {
    Wait::new(flow.clone(), index)
}

/// Defines a wrapper through which generated code reads a key's field. The wording of rustc's error for a
/// missing field cannot be changed, so the wrapper's name tells the user the fix.
macro_rules! key_reader {
    ($name:ident) => {
        #[doc(hidden)]
        pub struct $name<'a, M> {
            __message: &'a M,
        }

        impl<'a, M: 'static> $name<'a, M> {
            pub fn of(message: &'a dyn Any) -> Option<Self> {
                Some(Self { __message: message.downcast_ref()? })
            }
        }

        impl<M> Deref for $name<'_, M> {
            type Target = M;

            fn deref(&self) -> &M {
                self.__message
            }
        }
    };
}

key_reader!(KeyMustNameAFieldOf);
key_reader!(AddTheFieldOrPutKeyAttributeOnWait);

/// A key as canonical JSON, or `None` if it has no value.
#[doc(hidden)]
pub fn key_json<K: Serialize + 'static>(key: &K) -> serde_json::Result<Option<String>> {
    field_as_key(key, |key: &K| key)
}

/// The text that identifies an instance. A number and a string with its digits are the same key.
pub(crate) fn key_text(json: String) -> String {
    serde_json::from_str(&json).unwrap_or(json)
}

/// One of an app's workflows.
pub(crate) struct Workflow {
    pub(crate) spec: Arc<WorkflowSpec>,
    pub(crate) queue: Arc<Queue>,
    pub(crate) upcasters: Upcasters,
    /// Tells this build of its function from others.
    pub(crate) code: String,
}

impl Workflow {
    /// Stands in for [`code`](Self::code) in an instance that was parked because it crashes its process.
    pub(crate) fn crashing_code(&self) -> String {
        format!("{} crashed", self.code)
    }

    /// Every name under which an event of this type may have been stored.
    pub(crate) fn stored_names(&self, event: &'static MessageType) -> Vec<&'static str> {
        let aliases = event.wire().map_or(&[][..], |wire| wire.aliases);
        self.upcasters.with_earlier_names([&[event.name()], aliases].concat())
    }

    /// The awaited event that is, or used to be, called `name`.
    pub(crate) fn awaited(&self, name: &str) -> Option<&'static MessageType> {
        let mut events = self.spec.waits.iter().map(|wait| wait.event);
        events.find(|event| event.name() == name || self.stored_names(event).contains(&name))
    }
}

/// An app's workflows, sorted by name.
#[derive(Default)]
pub(crate) struct Workflows {
    pub(crate) all: Vec<Arc<Workflow>>,
    pub(crate) cache: Cache,
    /// When the last of the retries is due that this process has scheduled. `until_empty` waits for that.
    pub(crate) last_retry_at: AtomicI64,
    /// In a test app that replays after every step, the differences that it has found.
    pub(crate) replay_faults: Mutex<Option<Vec<String>>>,
}

impl Workflows {
    pub(crate) fn of(app: &AppInner) -> Option<&Self> {
        app.extensions.get()
    }

    pub(crate) fn all_of(app: &AppInner) -> &[Arc<Workflow>] {
        Self::of(app).map_or(&[], |workflows| &workflows.all)
    }

    pub(crate) fn named<'a>(app: &'a AppInner, name: &str) -> Result<&'a Arc<Workflow>, BusError> {
        let all = Self::all_of(app);
        all.iter().find(|it| it.spec.name == name).ok_or_else(|| {
            let hint = suggest(name, all.iter().map(|it| it.spec.name));
            let text = format!("the app has no workflow `{}`; {hint}", printable(name));
            BusError::new(ErrorKind::Misuse, text)
        })
    }
}
