//! Serializes a message's field as an ordering or deduplication key.
//!
//! A key is canonical JSON, so equal values have equal keys. It matches serde_json's output, except
//! that hash maps and hash sets are sorted, zero has no sign, and NaN and the infinities stay
//! distinct from `null`.

use std::any::{Any, type_name};

use serde::Serialize;
use serde::ser;
use serde_json::{Error, Result, to_string};

use super::text::bare_name;

/// Implements a [`Field`](super::descriptor::Field): returns the key of the field that `field`
/// selects, or `None` if the field has no value.
#[doc(hidden)]
pub fn field_as_key<M: 'static, F: Serialize + ?Sized>(
    message: &dyn Any,
    field: fn(&M) -> &F,
) -> Result<Option<String>> {
    let Some(value) = message.downcast_ref().map(field) else { return Ok(None) };
    let key = value.serialize(CanonicalSerializer)?;
    // `null` means that there is no key, except for a zero-sized type, whose only value is `null`.
    Ok((key != "null" || size_of_val(value) == 0).then_some(key))
}

/// Serializes a value to a string of canonical JSON.
struct CanonicalSerializer;

/// An array or an object that is being written.
struct Compound {
    is_object: bool,
    /// Whether the order of the items has no meaning, so that they must be sorted.
    is_unordered: bool,
    /// The enum variant whose content this is, if any.
    variant: Option<&'static str>,
    items: Vec<String>,
}

impl Compound {
    fn new(is_object: bool, variant: Option<&'static str>) -> Result<Self> {
        Ok(Self { is_object, is_unordered: false, variant, items: Vec::new() })
    }

    fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        self.items.push(value.serialize(CanonicalSerializer)?);
        Ok(())
    }

    fn push_key<K: Serialize + ?Sized>(&mut self, key: &K) -> Result<()> {
        let key = key.serialize(CanonicalSerializer)?;
        self.items.push(if key.starts_with('"') { key } else { to_string(&key)? });
        Ok(())
    }

    fn push_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<()> {
        let key = self.items.pop().unwrap_or_default();
        self.items.push(format!("{key}:{}", value.serialize(CanonicalSerializer)?));
        Ok(())
    }

    fn finish(mut self) -> Result<String> {
        if self.is_unordered {
            self.items.sort_unstable();
        }
        let items = self.items.join(",");
        let json = if self.is_object { format!("{{{items}}}") } else { format!("[{items}]") };
        match self.variant {
            Some(variant) => tagged(variant, &json),
            None => Ok(json),
        }
    }
}

/// Wraps `json` as the content of an enum variant: `{"variant":json}`.
fn tagged(variant: &str, json: &str) -> Result<String> {
    Ok(format!("{{{}:{json}}}", to_string(variant)?))
}

/// Returns the bare name of a collection's type, such as `HashSet`. serde does not say whether a
/// collection is ordered, but it does pass the collection, whose type name tells.
fn collection_name<C>() -> &'static str {
    bare_name(type_name::<C>().split('<').next().unwrap_or_default())
}

macro_rules! scalars {
    ($($name:ident($ty:ty))*) => {$(
        fn $name(self, value: $ty) -> Result<String> {
            to_string(&value)
        }
    )*};
}

macro_rules! floats {
    ($($name:ident($ty:ty))*) => {$(
        fn $name(self, number: $ty) -> Result<String> {
            // Adding 0.0 turns -0.0 into 0.0.
            if number.is_finite() { to_string(&(number + 0.0)) } else { Ok(number.to_string()) }
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for CanonicalSerializer {
    type Ok = String;
    type Error = Error;
    type SerializeSeq = Compound;
    type SerializeTuple = Compound;
    type SerializeTupleStruct = Compound;
    type SerializeTupleVariant = Compound;
    type SerializeMap = Compound;
    type SerializeStruct = Compound;
    type SerializeStructVariant = Compound;

    scalars! {
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
    }
    floats!(serialize_f32(f32) serialize_f64(f64));

    fn serialize_none(self) -> Result<String> {
        self.serialize_unit()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<String> {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Result<String> {
        Ok("null".to_owned())
    }

    fn serialize_unit_struct(self, _: Name) -> Result<String> {
        self.serialize_unit()
    }

    fn serialize_unit_variant(self, _: Name, _: u32, variant: Name) -> Result<String> {
        to_string(variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Result<String> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        variant: Name,
        value: &T,
    ) -> Result<String> {
        tagged(variant, &value.serialize(self)?)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Compound> {
        Compound::new(false, None)
    }

    fn serialize_tuple(self, _: usize) -> Result<Compound> {
        Compound::new(false, None)
    }

    fn serialize_tuple_struct(self, _: Name, _: usize) -> Result<Compound> {
        Compound::new(false, None)
    }

    fn serialize_tuple_variant(self, _: Name, _: u32, variant: Name, _: usize) -> Result<Compound> {
        Compound::new(false, Some(variant))
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Compound> {
        Ok(Compound { is_unordered: true, ..Compound::new(true, None)? })
    }

    fn serialize_struct(self, _: Name, _: usize) -> Result<Compound> {
        Compound::new(true, None)
    }

    fn serialize_struct_variant(
        self,
        _: Name,
        _: u32,
        variant: Name,
        _: usize,
    ) -> Result<Compound> {
        Compound::new(true, Some(variant))
    }

    fn collect_seq<C: IntoIterator<Item: Serialize>>(self, collection: C) -> Result<String> {
        let mut array = Compound::new(false, None)?;
        array.is_unordered =
            matches!(collection_name::<C>(), "HashSet" | "IndexSet" | "BinaryHeap");
        collection.into_iter().try_for_each(|item| array.push(&item))?;
        array.finish()
    }

    fn collect_map<K: Serialize, V: Serialize, C: IntoIterator<Item = (K, V)>>(
        self,
        collection: C,
    ) -> Result<String> {
        let mut object = Compound::new(true, None)?;
        object.is_unordered = collection_name::<C>() != "BTreeMap";
        for (key, value) in collection {
            object.push_key(&key).and_then(|()| object.push_value(&value))?;
        }
        object.finish()
    }
}

macro_rules! compounds {
    ($($compound:ident { $($method:ident($($key:ident)?) => $push:ident)* })*) => {$(
        impl ser::$compound for Compound {
            type Ok = String;
            type Error = Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $($key: Name,)? value: &T) -> Result<()> {
                $(self.push_key($key)?;)?
                self.$push(value)
            })*

            fn end(self) -> Result<String> {
                self.finish()
            }
        }
    )*};
}

compounds! {
    SerializeSeq { serialize_element() => push }
    SerializeTuple { serialize_element() => push }
    SerializeTupleStruct { serialize_field() => push }
    SerializeTupleVariant { serialize_field() => push }
    SerializeMap { serialize_key() => push_key serialize_value() => push_value }
    SerializeStruct { serialize_field(key) => push_value }
    SerializeStructVariant { serialize_field(key) => push_value }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn an_ordered_value_has_the_key_that_serde_json_writes() {
        #[derive(Serialize)]
        enum Shape {
            Unit,
            One(u8),
            Two(i64, char),
            Named { z: Option<bool>, a: f32 },
        }
        let shapes =
            [Shape::Unit, Shape::One(1), Shape::Two(-2, '"'), Shape::Named { z: None, a: 0.1 }];
        let value = (shapes, BTreeMap::from([(2, "é\n"), (10, "")]), u128::MAX, ());
        assert_eq!(value.serialize(CanonicalSerializer).unwrap(), to_string(&value).unwrap());
    }
}
