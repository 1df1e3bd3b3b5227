//! Compile-time probes, with which generated code asks what a type is and what it implements, and
//! the traits that give the macros' type checks readable errors.
//!
//! A probe is an inherent constant of [`Probe`] that exists only where its bound holds. For any
//! other type, the name resolves to the default in the trait [`Lacks`]. So `Probe::<T>::JSON` is
//! `Some` if `T` implements `Serialize`, and `None` if it does not.

use std::any::Any;
use std::convert::Infallible;
use std::error::Error;
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::{DeserializeOwned, Error as _};

use super::any_error::ErrorView;
use super::descriptor::{Check, ReadResult, Serde, ToJson, Wire};
use super::{HandlerError, Reply, Validate, lenient};

/// Carries the constants that describe `T`.
#[doc(hidden)]
pub struct Probe<T: ?Sized>(PhantomData<T>);

/// The default of each probe, for the types that do not meet its bound.
#[doc(hidden)]
pub trait Lacks {
    const IS_RESULT: bool = false;
    const IS_ANY_RESULT: bool = false;
    const IS_ROUTED: bool = false;
    const HAS_RESULT: bool = false;
    const WIRE: Option<&'static Wire> = None;
    const OK_WIRE: Option<&'static Wire> = None;
    const ITEM_WIRE: Option<&'static Wire> = None;
    const IS_LIST: bool = false;
    const JSON: Option<ToJson> = None;
    const SERDE: Option<Serde> = None;
    const VALIDATE: Option<Check> = None;
    const VALIDATOR: Option<Check> = None;
    const AS_ERROR: Option<ErrorView> = None;
    const AS_WRAPPER: Option<ErrorView> = None;
}

impl<T: ?Sized> Lacks for Probe<T> {}

// A `Result` whose error is not a `HandlerError` is treated as a plain value here, so that the user
// gets only one compile error, from `fit_result`.
impl<T, E: HandlerError> Probe<Result<T, E>> {
    pub const IS_RESULT: bool = true;
}

impl<T, E> Probe<Result<T, E>> {
    pub const IS_ANY_RESULT: bool = true;
}

/// A message that can go through a transport. Only [`#[as_message]`](macro@crate::as_message) implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot go through a transport",
    label = "this has to be queued, and has no `#[as_message]`",
    note = "put `#[as_message]` on `{Self}`, and derive `serde::Serialize` and `serde::Deserialize`"
)]
pub trait Routable {
    #[doc(hidden)]
    const WIRE: &'static Wire;
    #[doc(hidden)]
    const IS_ROUTED: bool;
    #[doc(hidden)]
    const HAS_RESULT: bool = false;
}

impl<T: Routable> Probe<T> {
    pub const WIRE: Option<&'static Wire> = Some(T::WIRE);
    pub const IS_ROUTED: bool = T::IS_ROUTED;
    pub const HAS_RESULT: bool = T::HAS_RESULT;
}

impl<T: Serialize + 'static> Probe<T> {
    pub const JSON: Option<ToJson> = Some(encode::<T>);
}

impl<T: Portable> Probe<T> {
    pub const SERDE: Option<Serde> = Some(T::SERDE);
}

impl<T: Validate + 'static> Probe<T> {
    pub const VALIDATE: Option<Check> =
        Some(|message| message.downcast_ref::<T>().map_or(Ok(()), T::validate));
}

#[cfg(feature = "validator")]
impl<T: validator::Validate + 'static> Probe<T> {
    pub const VALIDATOR: Option<Check> =
        Some(|message| Ok(message.downcast_ref::<T>().map_or(Ok(()), T::validate)?));
}

impl<E: Error + 'static> Probe<E> {
    pub const AS_ERROR: Option<ErrorView> = Some(|error| Some(error.downcast_ref::<E>()?));
}

impl<E: std::ops::Deref<Target = dyn Error + Send + Sync> + 'static> Probe<E> {
    pub const AS_WRAPPER: Option<ErrorView> = Some(|error| Some(&**error.downcast_ref::<E>()?));
}

/// A type that can be written to a transport and read back.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot go through a transport without serde",
    label = "`#[as_message]` needs to write this type and read it back",
    note = "put `#[derive(serde::Serialize, serde::Deserialize)]` on `{Self}`"
)]
#[doc(hidden)]
pub trait Portable {
    const SERDE: Serde;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Portable for T {
    const SERDE: Serde = Serde {
        encode: encode::<T>,
        decode: |json| Ok(Box::new(lenient::from_json::<T>(json)?)),
        #[cfg(feature = "messagepack")]
        pack: |value| rmp_serde::to_vec_named(&value.downcast_ref::<T>()),
        unpack: |bytes| Ok(Box::new(lenient::from_messagepack::<T>(bytes)?)),
    };
}

fn encode<T: Serialize + 'static>(value: &dyn Any) -> serde_json::Result<Vec<u8>> {
    match value.downcast_ref::<T>() {
        Some(value) => super::finite::to_json(value),
        None => Err(serde_json::Error::custom("the value is not of the described type")),
    }
}

/// Reads a handler's return type as a `Result`, whether it is one or not.
#[doc(hidden)]
pub trait Returns<const IS_RESULT: bool> {
    type Output;
    type Error: HandlerError;
}

impl<T> Returns<false> for T {
    type Output = T;
    type Error = Infallible;
}

impl<T, E: HandlerError> Returns<true> for Result<T, E> {
    type Output = T;
    type Error = E;
}

/// What the handler of a declared message may return: its output `T`, or `Result<T, E>`.
///
/// `IS_RESULT` is inferred. The trait is for bounds, and not to be implemented.
#[diagnostic::on_unimplemented(
    message = "the handler returns `{Self}`, and its message declares something else",
    label = "expected `{T}` or `Result<{T}, {E}>`",
    note = "change the handler, or `output` and `error` in the message's `#[command(..)]` or `#[query(..)]`"
)]
pub trait Answers<const IS_RESULT: bool, T, E> {
    #[doc(hidden)]
    fn answer(self) -> Result<T, super::DispatchError<E>>;
}

#[diagnostic::do_not_recommend]
impl<T, E> Answers<false, T, E> for T {
    #[inline]
    fn answer(self) -> Result<T, super::DispatchError<E>> {
        Ok(self)
    }
}

#[diagnostic::do_not_recommend]
impl<T, E> Answers<true, T, E> for Result<T, E> {
    #[inline]
    fn answer(self) -> Result<T, super::DispatchError<E>> {
        self.map_err(super::DispatchError::Handler)
    }
}

/// What a command may return, given whether `#[as_message]` routes it.
#[diagnostic::on_unimplemented(
    message = "a command that goes through a transport cannot return `{Self}`",
    label = "a worker has nobody to hand this to",
    note = "add `result` to `#[as_message]`, so that the sender can wait for it; or return `()` or `Result<(), E>`"
)]
pub trait CommandOutput<const IS_ROUTED: bool> {}

#[diagnostic::do_not_recommend]
impl<T> CommandOutput<false> for T {}
#[diagnostic::do_not_recommend]
impl CommandOutput<true> for () {}

/// What a command may return, given whether its `#[as_message]` has `result`.
#[diagnostic::on_unimplemented(
    message = "a job's result has to be stored, and `{Self}` cannot be",
    label = "`result` in `#[as_message]` needs to write this type and read it back",
    note = "put `#[derive(serde::Serialize, serde::Deserialize)]` on `{Self}`"
)]
pub trait JobResult<const HAS_RESULT: bool> {
    #[doc(hidden)]
    const READ: Option<ReadResult>;
}

#[diagnostic::do_not_recommend]
impl<T> JobResult<false> for T {
    const READ: Option<ReadResult> = None;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Send + 'static> JobResult<true> for T {
    const READ: Option<ReadResult> = Some(|json| serde_json::from_slice::<T>(json).map(Reply::new));
}

/// Implemented for a query that `#[as_message]` does not route to a transport.
#[diagnostic::on_unimplemented(
    message = "the query `{Self}` cannot go through a transport",
    label = "a query is answered in the process that asks it",
    note = "take `transport` out of its `#[as_message]`, or make it a command"
)]
pub trait LocalQuery<const IS_ROUTED: bool> {}

#[diagnostic::do_not_recommend]
impl<T> LocalQuery<false> for T {}

/// Fails to compile if `R` is a `Result` whose error is not a [`HandlerError`].
#[doc(hidden)]
pub const fn fit_result<R: Returns<IS_ANY_RESULT>, const IS_ANY_RESULT: bool>() {}

/// Fails to compile if a routed command returns a value.
#[doc(hidden)]
pub const fn command_output<T: CommandOutput<IS_ROUTED>, const IS_ROUTED: bool>() {}

/// Fails to compile if a query is routed to a transport.
#[doc(hidden)]
pub const fn local_query<Q: LocalQuery<IS_ROUTED>, const IS_ROUTED: bool>() {}

/// What a subscriber may return: `()` or `Result<(), E>`. It is for bounds, and not to be implemented.
#[diagnostic::on_unimplemented(
    message = "a subscriber or a batch handler cannot return `{Self}`",
    label = "nobody receives this",
    note = "return `()` or `Result<(), E>`, where `E` is an error"
)]
pub trait SubscriberReturn {
    #[doc(hidden)]
    fn into_outcome(self) -> Result<(), super::Failure>;
}

#[diagnostic::do_not_recommend]
impl SubscriberReturn for () {
    fn into_outcome(self) -> Result<(), super::Failure> {
        Ok(())
    }
}

#[diagnostic::do_not_recommend]
impl<E: HandlerError> SubscriberReturn for Result<(), E> {
    fn into_outcome(self) -> Result<(), super::Failure> {
        self.map_err(|error| super::DispatchError::Handler(error).erase())
    }
}

/// The [`Abilities`](super::descriptor::Abilities) of a message type.
#[doc(hidden)]
#[macro_export]
macro_rules! __abilities {
    ($message:ty) => {{
        use $crate::__private::Lacks as _;
        $crate::__private::Abilities {
            wire: $crate::__private::Probe::<$message>::WIRE,
            json: $crate::__private::Probe::<$message>::JSON,
            validate: $crate::__private::Probe::<$message>::VALIDATE,
            validator: $crate::__private::Probe::<$message>::VALIDATOR,
        }
    }};
}

/// The [`ErrorView`] of a handler's error type.
#[doc(hidden)]
#[macro_export]
macro_rules! __error_view {
    ($error:ty) => {{
        use $crate::__private::Lacks as _;
        match $crate::__private::Probe::<$error>::AS_ERROR {
            ::core::option::Option::None => $crate::__private::Probe::<$error>::AS_WRAPPER,
            view => view,
        }
    }};
}

/// Reads one constant of [`Probe`], with the defaults of [`Lacks`] in scope.
#[doc(hidden)]
#[macro_export]
macro_rules! __probe {
    ($subject:ty, $constant:ident) => {{
        use $crate::__private::Lacks as _;
        $crate::__private::Probe::<$subject>::$constant
    }};
}
