//! `#[redact]` on the fields of a message: works out which JSON keys `cqrs-core` has to hide.
//!
//! If a field's key cannot be known, as with a tuple field or a custom serializer, the whole
//! message is hidden.

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Attribute, Data, DeriveInput, LitStr, Meta};

use crate::errors::Errors;

/// The wildcard key, which hides the whole message. It must match `redact::ALL` in `cqrs-core`.
const ALL: &str = "*";

/// Removes the `#[redact]` attributes from `input`, and returns the keys under which serde may
/// write the marked fields.
pub(super) fn take(input: &mut DeriveInput, errors: &mut Errors) -> Vec<String> {
    let mut is_reshaped = changes_shape(&input.attrs);
    let mut fields = Vec::new();
    match &mut input.data {
        Data::Struct(data) => fields.extend(&mut data.fields),
        Data::Enum(data) => {
            for variant in &mut data.variants {
                is_reshaped |= changes_shape(&variant.attrs);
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
            errors.add(mark, "`#[redact]` takes no options; it hides the whole field");
        }
        if marks.is_empty() {
            continue;
        }
        match &field.ident {
            Some(name) if !is_reshaped && serde_options(&field.attrs, &["flatten"]).is_empty() => {
                keys.push(name.unraw().to_string());
                for option in serde_options(&field.attrs, &["rename", "alias"]) {
                    collect_strings(&option, &mut keys);
                }
            }
            _ => keys.push(ALL.to_owned()),
        }
    }
    keys
}

/// Whether these attributes make serde use another shape than the fields under their names.
fn changes_shape(attributes: &[Attribute]) -> bool {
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
    !serde_options(attributes, &names).is_empty()
}

/// Returns the tokens of each `#[serde(..)]` option that has one of these names.
fn serde_options(attributes: &[Attribute], names: &[&str]) -> Vec<TokenStream> {
    let mut found = Vec::new();
    for attribute in attributes {
        collect_serde_options(attribute.meta.to_token_stream(), names, &mut found);
    }
    found
}

/// Adds the matching serde options in one attribute to `found`. It also looks inside `cfg_attr`,
/// which has not been expanded yet.
fn collect_serde_options(tokens: TokenStream, names: &[&str], found: &mut Vec<TokenStream>) {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    for pair in tokens.windows(2) {
        let [TokenTree::Ident(name), TokenTree::Group(list)] = pair else { continue };
        if name == "cfg_attr" {
            collect_serde_options(list.stream(), names, found);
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

/// Adds the value of every string literal in `tokens` to `found`.
fn collect_strings(tokens: &TokenStream, found: &mut Vec<String>) {
    for token in tokens.clone() {
        match token {
            TokenTree::Group(group) => collect_strings(&group.stream(), found),
            other => found.extend(syn::parse2::<LitStr>(other.into()).map(|text| text.value())),
        }
    }
}
