//! The macros that go on a message or stamp type: the derives, and `#[as_message]`.

pub(crate) mod event;
mod redact;
pub(crate) mod request;
pub(crate) mod stamp;
mod views;
pub(crate) mod wire;

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, Generics, parse_quote};

use crate::errors::Errors;

/// The steps that these derives share: parses the item, rejects lifetimes, and calls `expand`.
pub(crate) fn derive(
    item: TokenStream,
    expand: impl FnOnce(&DeriveInput, &mut Errors) -> TokenStream,
) -> TokenStream {
    let mut errors = Errors::default();
    let input: Option<DeriveInput> = errors.record(syn::parse2(item));
    if let Some(lifetime) = input.as_ref().and_then(|input| input.generics.lifetimes().next()) {
        errors.add(lifetime, "this outlives its sender, so it cannot borrow; use owned fields, such as `String` for `&str`");
        return quote!(#errors);
    }
    let expanded = input.map(|input| expand(&input, &mut errors));
    quote!(#expanded #errors)
}

/// Returns the type's generics, with the bound `Self: Send + Sync + 'static` that messages need.
fn sendable(input: &DeriveInput) -> Generics {
    let mut generics = input.generics.clone();
    if !generics.params.is_empty() {
        generics
            .make_where_clause()
            .predicates
            .push(parse_quote!(Self: ::core::marker::Send + ::core::marker::Sync + 'static));
    }
    generics
}
