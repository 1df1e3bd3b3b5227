//! `#[redact]` on the fields of a message.

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Attribute, Data, DeriveInput, LitStr, Meta};

use crate::errors::Errors;

/// Stands for the whole message. `cqrs_core` knows it by the same text.
const ALL: &str = "*";

/// Takes the marks off `input`, and returns the keys under which serde may write those fields.
pub(super) fn take(input: &mut DeriveInput, errors: &mut Errors) -> Vec<String> {
    let mut is_reshaped = reshapes(&input.attrs);
    let mut fields = Vec::new();
    match &mut input.data {
        Data::Struct(data) => fields.extend(&mut data.fields),
        Data::Enum(data) => {
            for variant in &mut data.variants {
                is_reshaped |= reshapes(&variant.attrs);
                fields.extend(&mut variant.fields);
            }
        }
        Data::Union(_) => {}
    }
    let mut keys = Vec::new();
    for field in fields {
        let is_mark = |attribute: &mut Attribute| attribute.path().is_ident("redact");
        let marks: Vec<Attribute> = field.attrs.extract_if(.., is_mark).collect();
        for mark in marks.iter().filter(|mark| !matches!(mark.meta, Meta::Path(_))) {
            errors.at(mark, "`#[redact]` takes no options; it hides the whole field");
        }
        if marks.is_empty() {
            continue;
        }
        match &field.ident {
            Some(name) if !is_reshaped && setting(&field.attrs, &["flatten"]).is_empty() => {
                keys.push(name.unraw().to_string());
                setting(&field.attrs, &["rename", "alias"])
                    .iter()
                    .for_each(|it| texts(it, &mut keys));
            }
            _ => keys.push(ALL.to_owned()),
        }
    }
    keys
}

/// Whether serde writes something other than the fields under their names.
fn reshapes(attributes: &[Attribute]) -> bool {
    let names = [
        "transparent",
        "into",
        "from",
        "try_from",
        "remote",
        "with",
        "serialize_with",
        "deserialize_with",
    ];
    !setting(attributes, &names).is_empty()
}

/// The tokens of each of serde's settings that has one of these names.
fn setting(attributes: &[Attribute], names: &[&str]) -> Vec<TokenStream> {
    let mut found = Vec::new();
    for attribute in attributes {
        search(attribute.meta.to_token_stream(), names, &mut found);
    }
    found
}

/// Also looks inside `cfg_attr`, which has not been expanded yet.
fn search(tokens: TokenStream, names: &[&str], found: &mut Vec<TokenStream>) {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    for pair in tokens.windows(2) {
        let [TokenTree::Ident(name), TokenTree::Group(list)] = pair else { continue };
        if name == "cfg_attr" {
            search(list.stream(), names, found);
        } else if name == "serde" {
            let all: Vec<TokenTree> = list.stream().into_iter().collect();
            let is_comma =
                |token: &TokenTree| matches!(token, TokenTree::Punct(it) if it.as_char() == ',');
            let is_wanted = |one: &&[TokenTree]| matches!(one.first(), Some(TokenTree::Ident(key)) if names.iter().any(|it| key == it));
            found.extend(
                all.split(is_comma).filter(is_wanted).map(|one| one.iter().cloned().collect()),
            );
        }
    }
}

fn texts(tokens: &TokenStream, found: &mut Vec<String>) {
    for token in tokens.clone() {
        match token {
            TokenTree::Group(group) => texts(&group.stream(), found),
            other => found.extend(syn::parse2::<LitStr>(other.into()).map(|text| text.value())),
        }
    }
}
