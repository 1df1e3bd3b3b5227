//! `#[workflow]`: [`check`] reads the function and enforces the rules, and [`expand`](mod@expand) registers it.

mod check;
mod expand;

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::Error;

use crate::errors::Errors;
use crate::handler::Function;

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let parsed = syn::parse2::<Function>(item.clone())
        .map_err(|_| Error::new(Span::call_site(), "`#[workflow]` goes on an async function"));
    let Some(mut function) = errors.record(parsed) else { return quote!(#item #errors) };
    let registration = check::workflow(options, &mut function, &mut errors)
        .map(|workflow| expand::registration(&workflow, &function));
    let Function { attributes, visibility, signature, body } = &function;
    quote! {
        #[allow(clippy::needless_pass_by_value, clippy::unused_async)]
        #(#attributes)* #visibility #signature #body
        #registration
        #errors
    }
}
