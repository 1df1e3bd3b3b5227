//! A deserializer that converts a [`Node`] to the shape that the target type asks for. The parent
//! module lists the conversions.

use serde::de::value::{MapAccessDeserializer, MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, IntoDeserializer, Visitor};
use serde_json::{Error, Result};

use super::tree::Node;

/// An `f64` represents every integer up to this value exactly.
const MAX_EXACT_INTEGER: f64 = (1_u64 << 53) as f64;

#[derive(Clone, Copy)]
pub(super) struct NodeDeserializer<'a> {
    node: &'a Node,
    is_json: bool,
    /// Whether the node is a map's key. JSON writes every key as a string, whatever its type.
    is_key: bool,
}

/// A boxed iterator, so that each visitor is compiled once and not for each type of iterator.
type Items<'a, T> = Box<dyn Iterator<Item = T> + 'a>;
type Entries<'a> = Items<'a, (&'a Node, &'a Node)>;

impl<'a> NodeDeserializer<'a> {
    pub(super) fn new(node: &'a Node, is_json: bool) -> Self {
        Self { node, is_json, is_key: false }
    }

    fn entries<'de>(
        self,
        entries: Entries<'a>,
    ) -> MapDeserializer<'de, impl Iterator<Item = (Self, Self)>, Error> {
        let reader = move |node, is_key| Self { node, is_key, ..self };
        MapDeserializer::new(
            entries.map(move |(key, value)| (reader(key, true), reader(value, false))),
        )
    }

    fn visit_list<'de, V: Visitor<'de>>(
        self,
        items: Items<'a, &'a Node>,
        visitor: V,
    ) -> Result<V::Value> {
        SeqDeserializer::new(items.map(|node| Self::new(node, self.is_json)))
            .deserialize_any(visitor)
    }

    fn visit_object<'de, V: Visitor<'de>>(
        self,
        entries: Entries<'a>,
        visitor: V,
    ) -> Result<V::Value> {
        self.entries(entries).deserialize_any(visitor)
    }

    /// Parses the string of a map's key, for a type that expects a number or a `bool`. Returns
    /// `None` if the node is not a key.
    fn unquoted(self) -> Option<Node> {
        let Node::Text(text) = self.node else { return None };
        serde_json::from_str(text).ok().filter(|_| self.is_key)
    }
}

fn pairs(entries: &[(Node, Node)]) -> Entries<'_> {
    Box::new(entries.iter().map(|(key, value)| (key, value)))
}

fn is_index(key: &Node) -> bool {
    matches!(key, Node::Text(text) if text.parse::<u64>().is_ok())
}

impl IntoDeserializer<'_, Error> for NodeDeserializer<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! forward {
    ($target:ident: $($name:ident($($parameter:ty),*))*) => {$(
        fn $name<V: Visitor<'de>>(self, $(_: $parameter,)* visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )*};
}

type Name = &'static str;
type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for NodeDeserializer<'_> {
    type Error = Error;

    fn is_human_readable(&self) -> bool {
        self.is_json
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.node {
            Node::Null => visitor.visit_unit(),
            Node::Bool(value) => visitor.visit_bool(*value),
            Node::Unsigned(number) => visitor.visit_u64(*number),
            Node::Signed(number) => visitor.visit_i64(*number),
            Node::Float(number) => visitor.visit_f64(*number),
            Node::Text(text) => visitor.visit_str(text),
            Node::Bytes(bytes) => visitor.visit_bytes(bytes),
            Node::List(items) => self.visit_list(Box::new(items.iter()), visitor),
            Node::Object(entries) => self.visit_object(pairs(entries), visitor),
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let unquoted = self.unquoted();
        NodeDeserializer::new(unquoted.as_ref().unwrap_or(self.node), self.is_json)
            .deserialize_any(visitor)
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match *self.node {
            Node::Float(number) if number.fract() == 0.0 && number.abs() < MAX_EXACT_INTEGER => {
                visitor.visit_i64(number as i64)
            }
            _ => self.deserialize_f64(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if matches!(self.node, Node::Null) {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: Name, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.node {
            Node::Object(_) => visitor.visit_unit(),
            Node::List(items) if items.is_empty() => visitor.visit_unit(),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.node {
            Node::Object(entries) if entries.iter().all(|(key, _)| is_index(key)) => {
                self.visit_list(Box::new(entries.iter().map(|(_, value)| value)), visitor)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.node {
            Node::Null => self.visit_object(pairs(&[]), visitor),
            // A list that holds two-item lists may be another encoder's key-value pairs, so do not
            // read it as a map from indexes to items.
            Node::List(items)
                if !items.iter().any(|item| matches!(item, Node::List(two) if two.len() == 2)) =>
            {
                let keys: Vec<Node> =
                    (0..items.len()).map(|index| Node::Text(index.to_string())).collect();
                NodeDeserializer::new(self.node, self.is_json)
                    .visit_object(Box::new(keys.iter().zip(items)), visitor)
            }
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: Name,
        _: Names,
        visitor: V,
    ) -> Result<V::Value> {
        match self.node {
            // serde reads a struct's fields from a list by position.
            Node::List(items) if !items.is_empty() => self.deserialize_any(visitor),
            _ => self.deserialize_map(visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: Name, _: Names, visitor: V) -> Result<V::Value> {
        let variant = match self.node {
            Node::Text(_) => Box::new(std::iter::once((self.node, &Node::Null))),
            Node::Object(entries) if entries.len() == 1 => pairs(entries),
            _ => return self.deserialize_any(visitor),
        };
        visitor.visit_enum(MapAccessDeserializer::new(self.entries(variant)))
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_unit()
    }

    forward!(deserialize_unit: deserialize_unit_struct(Name));
    forward!(deserialize_f64: deserialize_f32() deserialize_bool());
    forward! { deserialize_i64:
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
    }
    forward! { deserialize_any:
        deserialize_char() deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_identifier() deserialize_tuple(usize) deserialize_tuple_struct(Name, usize)
    }
}
