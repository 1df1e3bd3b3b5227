//! Upcasting: converts old versions of stored events and queued messages to the current version.
//!
//! The first half of this module supports the code that `#[upcaster]` generates. [`Upcasters`]
//! holds an app's upcasters, and applies them when a worker or the event store reads old data.

use std::collections::HashMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::serializer::is_messagepack;
use super::{Limits, Packet, header, without_panic};
use crate::message::descriptor::Wire;
use crate::message::probe::{Probe, Routable};
use crate::message::{BoxError, BusError, ErrorKind, HandlerError, finite, lenient, redact};
use crate::registry::spec::UpcasterSpec;

/// A type that an upcaster may return. Generated code supplies the two const parameters.
#[diagnostic::on_unimplemented(
    message = "an upcaster cannot return `{Self}`",
    label = "expected what replaces the old event or message",
    note = "return a serde value, an `Option`, a `Vec` or an array of them, or a `Result` of any of these"
)]
#[doc(hidden)]
pub trait Upcast<const IS_LIST: bool, const IS_RESULT: bool> {
    fn into_json(self) -> Result<Vec<Vec<u8>>, BoxError>;
}

/// An upcaster's result that stands for any number of messages.
#[doc(hidden)]
pub trait UpcastList {
    type Item: Serialize;

    fn into_items(self) -> Result<Vec<Self::Item>, BoxError>;
}

macro_rules! lists {
    ($([$($generics:tt)*] $list:ty),*) => {$(
        impl<T: Serialize, $($generics)*> UpcastList for $list {
            type Item = T;

            fn into_items(self) -> Result<Vec<T>, BoxError> {
                Ok(self.into_iter().collect())
            }
        }
    )*};
}

lists!([] Option<T>, [] Vec<T>, [const N: usize] [T; N]);

impl<L: UpcastList, E: HandlerError> UpcastList for Result<L, E> {
    type Item = L::Item;

    fn into_items(self) -> Result<Vec<L::Item>, BoxError> {
        self.map_err(Into::into)?.into_items()
    }
}

#[diagnostic::do_not_recommend]
impl<L: UpcastList, const IS_RESULT: bool> Upcast<true, IS_RESULT> for L {
    fn into_json(self) -> Result<Vec<Vec<u8>>, BoxError> {
        self.into_items()?.iter().map(|item| Ok(finite::to_json(item)?)).collect()
    }
}

#[diagnostic::do_not_recommend]
impl<T: Serialize> Upcast<false, false> for T {
    fn into_json(self) -> Result<Vec<Vec<u8>>, BoxError> {
        Ok(vec![finite::to_json(&self)?])
    }
}

#[diagnostic::do_not_recommend]
impl<T: Serialize, E: HandlerError> Upcast<false, true> for Result<T, E> {
    fn into_json(self) -> Result<Vec<Vec<u8>>, BoxError> {
        Ok(vec![finite::to_json(&self.map_err(Into::into)?)?])
    }
}

impl<L: UpcastList> Probe<L> {
    pub const IS_LIST: bool = true;
}

impl<L: UpcastList<Item: Routable>> Probe<L> {
    pub const ITEM_WIRE: Option<&'static Wire> = Some(L::Item::WIRE);
}

impl<T: Routable, E> Probe<Result<T, E>> {
    pub const OK_WIRE: Option<&'static Wire> = Some(T::WIRE);
}

/// Picks the value of [`UpcasterSpec::wire`] from the probes of the three shapes that an upcaster
/// may return: a message, a `Result` of one, or a list.
#[doc(hidden)]
pub const fn first_wire(probed: [Option<&'static Wire>; 3]) -> Option<&'static Wire> {
    match probed {
        [Some(wire), ..] | [_, Some(wire), _] | [.., Some(wire)] => Some(wire),
        _ => None,
    }
}

/// Implements [`UpcasterSpec::run`]: decodes `body`, calls the user's `function`, and returns the
/// results as JSON.
#[doc(hidden)]
pub fn upcast<
    Old: DeserializeOwned,
    R: Upcast<LIST, RESULT>,
    const LIST: bool,
    const RESULT: bool,
>(
    body: &[u8],
    is_packed: bool,
    function: fn(Old) -> R,
) -> Result<Vec<Vec<u8>>, BoxError> {
    let old = if is_packed { lenient::from_messagepack(body)? } else { lenient::from_json(body)? };
    function(old).into_json()
}

/// All of an app's upcasters.
#[derive(Clone, Default)]
pub(crate) struct Upcasters {
    /// The upcasters, by the name of the event or message that they take.
    pub(crate) by_name: HashMap<&'static str, Vec<&'static UpcasterSpec>>,
    /// Every type in the program that has `#[as_message]`.
    pub(crate) known: Vec<&'static Wire>,
}

impl Upcasters {
    pub(crate) fn new(
        all: impl Iterator<Item = &'static UpcasterSpec>,
        known: Vec<&'static Wire>,
    ) -> Self {
        let mut by_name: HashMap<&str, Vec<&UpcasterSpec>> = HashMap::new();
        for upcaster in all {
            by_name.entry(upcaster.name).or_default().push(upcaster);
        }
        Self { by_name, known }
    }

    /// Returns the upcaster for exactly this name and version.
    pub(crate) fn find(&self, name: &str, version: u32) -> Option<&'static UpcasterSpec> {
        self.by_name.get(name)?.iter().find(|upcaster| upcaster.version == version).copied()
    }

    /// Adds the names of the events that are upcast to one of `names`.
    pub(crate) fn with_earlier_names(&self, mut names: Vec<&'static str>) -> Vec<&'static str> {
        let all = || self.by_name.values().flatten();
        while let Some(earlier) =
            all().find(|it| names.contains(&it.output().0) && !names.contains(&it.name))
        {
            names.push(earlier.name);
        }
        names
    }

    /// Runs one upcaster, and returns the JSON of each value that replaces `body`. The error never
    /// shows the value of a `#[redact]` field.
    pub(crate) fn run(
        &self,
        upcaster: &UpcasterSpec,
        body: &[u8],
        is_packed: bool,
    ) -> Result<Vec<Vec<u8>>, String> {
        without_panic(|| (upcaster.run)(body, is_packed)).map_err(|error| {
            // An old version has no `#[redact]` marks of its own, so use those of the current type.
            let is_named = |wire: &&&Wire| {
                let names = [upcaster.name, upcaster.output().0];
                names.iter().any(|name| wire.name == *name || wire.aliases.contains(name))
            };
            let secrets = self.known.iter().filter(is_named).flat_map(|wire| wire.secrets);
            let error = redact::decode_error(error, &secrets.copied().collect::<Vec<&str>>());
            format!("the upcaster `{}` failed: {error}", upcaster.function)
        })
    }

    /// Returns the upcaster for a queued message. `current` describes the current type of that
    /// name.
    ///
    /// A version without an upcaster is assumed to have the same shape as the next version, and so
    /// needs the upcaster of that version.
    fn for_message(
        &self,
        name: &str,
        version: u32,
        current: Option<&Wire>,
    ) -> Option<&'static UpcasterSpec> {
        let oldest_below = |name: &str, end: u32| {
            let all = self.by_name.get(name)?.iter().copied();
            all.filter(|upcaster| (version..end).contains(&upcaster.version))
                .min_by_key(|upcaster| upcaster.version)
        };
        // An alias numbers its versions separately from the current name, so the current version is
        // no upper bound for the alias's upcasters.
        let is_alias = current.is_none_or(|wire| wire.name != name);
        let for_alias = is_alias.then(|| oldest_below(name, u32::MAX)).flatten();
        for_alias.or_else(|| oldest_below(current?.name, current?.version))
    }

    /// Upcasts a queued message repeatedly, and returns the up-to-date messages that replace it.
    ///
    /// Returns `None` if no upcaster applies. A message without a version is never upcast, since it
    /// could be of any version.
    pub(crate) fn apply_to_packet(
        &self,
        packet: &Packet,
        current: impl Fn(&str) -> Option<&'static Wire>,
        limits: Limits,
    ) -> Result<Option<Vec<Packet>>, BusError> {
        let upcaster_of = |packet: &Packet| {
            let name = packet.header(header::TYPE)?;
            self.for_message(name, super::version(packet).ok()??, current(name))
        };
        if self.by_name.is_empty() || upcaster_of(packet).is_none() {
            return Ok(None);
        }
        let failed = |why: String| BusError::new(ErrorKind::Codec, why);
        // A chain with more steps than there are upcasters must be a cycle.
        let max_steps: usize = self.by_name.values().map(Vec::len).sum();
        let mut done = Vec::new();
        let mut pending = vec![(packet.clone(), 0)];
        while let Some((old, steps)) = pending.pop() {
            let Some(upcaster) = upcaster_of(&old) else {
                done.push(old);
                continue;
            };
            if steps == max_steps {
                return Err(failed(format!(
                    "the results of the upcaster `{}` never stop being upcast; let it return a later version",
                    upcaster.function
                )));
            }
            limits.check(&old).map_err(failed)?;
            let bodies = self.run(upcaster, &old.body, is_messagepack(&old)).map_err(failed)?;
            let (name, version) = upcaster.output();
            pending.extend(bodies.into_iter().rev().map(|json| {
                let mut new = Packet::new(old.headers.clone(), json);
                new.set_header(header::TYPE, name);
                new.set_header(header::VERSION, version);
                new.set_header(header::CONTENT_TYPE, "application/json");
                (new, steps + 1)
            }));
        }
        Ok(Some(done))
    }
}
