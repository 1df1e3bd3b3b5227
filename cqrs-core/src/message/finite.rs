//! Serializes messages to JSON, and rejects NaN and the infinities.
//!
//! JSON cannot hold these numbers. serde_json silently writes `null` for them, so the message would
//! not read back as it was sent.

use serde::Serialize;
use serde::ser::{self, Error as _};
use serde_json::{Error, Result};

/// Serializes `value` to JSON. Fails if it holds a float that is not finite.
pub(crate) fn to_json<T: Serialize + ?Sized>(value: &T) -> Result<Vec<u8>> {
    let json = serde_json::to_vec(value)?;
    // Without a `null` in the output, no float can have been replaced.
    if str::from_utf8(&json).is_ok_and(|text| text.contains("null")) {
        value.serialize(FiniteCheck)?;
    }
    Ok(json)
}

/// A serializer that writes nothing, and fails on the first float that is not finite.
struct FiniteCheck;

/// Defines serializer methods that ignore their arguments and succeed.
macro_rules! methods {
    ($answer:ty = $value:expr; $($name:ident($($parameter:ty),*))*) => {$(
        fn $name(self, $(_: $parameter),*) -> Result<$answer> {
            Ok($value)
        }
    )*};
}

/// Defines serializer methods that check the value nested in their last argument.
macro_rules! check_nested {
    ($receiver:ty; $($name:ident($($parameter:ty),*))*) => {$(
        fn $name<T: Serialize + ?Sized>(self: $receiver, $(_: $parameter,)* value: &T) -> Result<()> {
            value.serialize(FiniteCheck)
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for FiniteCheck {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    fn serialize_f32(self, number: f32) -> Result<()> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<()> {
        let error = || {
            Error::custom(format!("JSON cannot hold the number {number}; use an `Option`, or text"))
        };
        number.is_finite().then_some(()).ok_or_else(error)
    }

    methods! { () = ();
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_none() serialize_unit() serialize_unit_struct(Name) serialize_unit_variant(Name, u32, Name)
    }

    methods! { Self = Self;
        serialize_seq(Option<usize>) serialize_map(Option<usize>) serialize_tuple(usize)
        serialize_struct(Name, usize) serialize_struct_variant(Name, u32, Name, usize)
        serialize_tuple_struct(Name, usize) serialize_tuple_variant(Name, u32, Name, usize)
    }

    check_nested! { Self;
        serialize_some() serialize_newtype_struct(Name) serialize_newtype_variant(Name, u32, Name)
    }
}

macro_rules! compounds {
    ($($compound:ident { $($methods:tt)* })*) => {$(
        impl ser::$compound for FiniteCheck {
            type Ok = ();
            type Error = Error;
            check_nested!(&mut Self; $($methods)*);
            methods!(() = (); end());
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() }
    SerializeTuple { serialize_element() }
    SerializeTupleStruct { serialize_field() }
    SerializeTupleVariant { serialize_field() }
    SerializeMap { serialize_key() serialize_value() }
    SerializeStruct { serialize_field(Name) }
    SerializeStructVariant { serialize_field(Name) }
}
