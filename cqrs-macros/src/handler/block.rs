//! `#[handlers]`: finds the handlers among the methods of an `impl` block, and registers them.
//!
//! A method's own attribute cannot do this: it does not see the type of `self`, and it expands
//! inside the block, where no `impl` may stand.

use proc_macro2::{Delimiter, Group, Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::parse::{ParseStream, Parser};
use syn::{Attribute, Error, ItemImpl, Meta, Type};

use super::parse::Function;
use super::{Kind, REGISTERED_MARKER, generate};
use crate::errors::Errors;
use crate::options;

pub(crate) fn block(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    options::read(options, "handlers", &[], &mut errors, |_| Ok(()));
    let Some((head, header, body)) = errors.record(split(item.clone())) else {
        return quote!(#item #errors);
    };

    let is_generic = !header.generics.params.is_empty();
    if is_generic {
        errors.add(&header.generics, "handlers cannot be generic, since only concrete functions can be registered; name the type, as in `impl Store<Postgres>`");
    }
    let owner = (!is_generic).then_some(&*header.self_ty);
    let mut registrations = TokenStream::new();
    let members = |input: ParseStream<'_>| members(input, owner, &mut registrations, &mut errors);
    let members = members.parse2(body.stream()).unwrap_or_else(|_| body.stream());
    let mut marked = Group::new(Delimiter::Brace, members);
    marked.set_span(body.span());
    quote!(#head #marked #registrations #errors)
}

/// Splits an `impl` block into the tokens of its header, the parsed header, and its body.
fn split(item: TokenStream) -> syn::Result<(TokenStream, ItemImpl, Group)> {
    let misplaced = || Error::new(Span::call_site(), "`#[handlers]` goes on an `impl` block");
    let mut tokens: Vec<TokenTree> = item.into_iter().collect();
    let Some(TokenTree::Group(body)) = tokens.pop() else { return Err(misplaced()) };
    let head: TokenStream = tokens.into_iter().collect();
    let header = syn::parse2(quote!(#head {})).map_err(|_| misplaced())?;
    Ok((head, header, body))
}

/// Copies the block's members, and appends the code for each handler to `registrations`.
///
/// A handler's attribute gets [`REGISTERED_MARKER`] and is not removed, so that its import is still
/// used and editors still recognise it.
fn members(
    input: ParseStream<'_>,
    owner: Option<&Type>,
    registrations: &mut TokenStream,
    errors: &mut Errors,
) -> syn::Result<TokenStream> {
    let mut copy = TokenStream::new();
    while !input.is_empty() {
        let function = input.fork().parse::<Function>().ok();
        let Some(function) = function.filter(|function| !function.attributes.is_empty()) else {
            input.parse::<TokenTree>()?.to_tokens(&mut copy);
            continue;
        };
        let conditions: Vec<&Attribute> = function
            .attributes
            .iter()
            .filter(|attribute| attribute.path().is_ident("cfg"))
            .collect();
        for mut attribute in input.call(Attribute::parse_outer)? {
            if let Some(kind) = kind_of(&attribute) {
                let options = attribute
                    .meta
                    .require_list()
                    .map(|list| list.tokens.clone())
                    .unwrap_or_default();
                if owner.is_some() {
                    let generated = generate(kind, options, &function, owner, errors);
                    registrations.extend(quote!(#(#conditions)* const _: () = { #generated };));
                }
                let path = attribute.path();
                let marker = Ident::new(REGISTERED_MARKER, Span::call_site());
                attribute.meta = syn::parse2::<Meta>(quote!(#path(#marker)))?;
            }
            attribute.to_tokens(&mut copy);
        }
    }
    Ok(copy)
}

fn kind_of(attribute: &Attribute) -> Option<Kind> {
    let name = &attribute.path().segments.last()?.ident;
    [Kind::Command, Kind::Query, Kind::Event, Kind::Projection, Kind::Schedule, Kind::Failure]
        .into_iter()
        .find(|kind| name == kind.attribute())
}
