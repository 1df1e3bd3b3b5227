//! Converts packets to a body and message attributes, in Symfony Messenger's layout, and back.

use std::collections::HashMap;

use aws_sdk_sqs::types::{Message, MessageAttributeValue};

use crate::codec::{Headers, Packet, header};
use crate::transport::backends::text;

/// The attribute that holds, as JSON, the headers that are not attributes of their own. SQS takes
/// only ten attributes.
const BUNDLE: &str = "X-Symfony-Messenger";

const TEXT: &str = "String";

pub(super) struct Content {
    pub(super) body: String,
    attributes: Vec<(&'static str, String)>,
}

/// Whether SQS takes this text: it must not be empty, and may have only the characters of XML.
fn is_allowed(text: &str) -> bool {
    !text.is_empty()
        && text.chars().all(|c| matches!(c, '\t' | '\n' | '\r' | ' '..='\u{fffd}' | '\u{10000}'..))
}

impl Content {
    pub(super) fn of(packet: &Packet) -> Self {
        let (headers, body) = text::split(packet, is_allowed);
        let mut rest = headers.into_owned();
        let mut attributes = Vec::new();
        for name in [header::TYPE, header::CONTENT_TYPE] {
            if rest.get(name).is_some_and(|value| is_allowed(value)) {
                attributes.extend(rest.remove(name).map(|value| (name, value)));
            }
        }
        if !rest.is_empty() {
            let json = serde_json::to_string(&rest).expect("all of it is text");
            attributes
                .push((BUNDLE, json.replace('\u{fffe}', "\\ufffe").replace('\u{ffff}', "\\uffff")));
        }
        Self { body: body.into_owned(), attributes }
    }

    /// The message's size as SQS counts it.
    pub(super) fn size(&self) -> usize {
        self.body.len()
            + self
                .attributes
                .iter()
                .map(|(name, value)| name.len() + TEXT.len() + value.len())
                .sum::<usize>()
    }

    pub(super) fn attributes(&self) -> HashMap<String, MessageAttributeValue> {
        let attribute = |value: &String| {
            MessageAttributeValue::builder()
                .data_type(TEXT)
                .string_value(value)
                .build()
                .expect("it has its type")
        };
        self.attributes.iter().map(|(name, value)| ((*name).to_owned(), attribute(value))).collect()
    }
}

pub(super) fn read(message: &mut Message) -> Packet {
    let mut headers = Headers::new();
    for (name, attribute) in message.message_attributes.take().unwrap_or_default() {
        let bytes = attribute.binary_value.map(|blob| text::lossless(blob.as_ref()));
        let value = attribute.string_value.or(bytes).unwrap_or_default();
        let bundle: Option<Headers> =
            (name == BUNDLE).then(|| text::headers(serde_json::from_str(&value).ok()?)).flatten();
        headers.extend(bundle.unwrap_or_else(|| Headers::from([(name, value)])));
    }
    text::join(headers, message.body.take().unwrap_or_default().into())
}
