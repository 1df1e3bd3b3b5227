//! Generates a workflow's description and its registration.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Member, Type};

use super::check::{Parameter, Workflow};
use crate::handler::{Function, mentions};
use crate::message::request;
use crate::support::{Core, near, optional};

pub(super) fn registration(workflow: &Workflow, function: &Function) -> TokenStream {
    let Workflow { name, key, start, parameters, result } = workflow;
    let (core, ident) = (Core::find(), &function.signature.ident);
    let span = near(ident);
    let here = core.at(span);
    let (mut arguments, mut waits) = (Vec::new(), Vec::new());
    for parameter in parameters {
        let Parameter::Wait(event, own_key) = parameter else {
            arguments.push(quote_spanned!(span=> ::core::clone::Clone::clone(&__cqrs_flow)));
            continue;
        };
        let index = waits.len();
        arguments.push(quote_spanned!(span=> #here::__private::wait(&__cqrs_flow, #index)));
        let reader = match own_key {
            Some(field) => Some(key_reader(&core, "KeyMustNameAFieldOf", event, field.clone())),
            None => key.as_ref().map(|field| {
                key_reader(
                    &core,
                    "AddTheFieldOrPutKeyAttributeOnWait",
                    event,
                    moved(field, event.span()),
                )
            }),
        };
        waits.push(quote!(#core::__private::awaited::<#event>(#reader)));
    }
    let key =
        optional(key.clone().map(|field| key_reader(&core, "KeyMustNameAFieldOf", start, field)));
    let (doc, path, is_result) =
        (function.doc(), format!("::{}", ident.unraw()), request::is_result(&core, result));
    let steps =
        mentions::find(function.body.stream(), |method| ["run", "compensate"].contains(&method));
    let registration = core.register(ident, quote!(Workflow(__cqrs_workflow)));
    quote_spanned! {span=>
        const _: () = {
            fn __cqrs_workflow() -> #here::__private::WorkflowSpec {
                #here::__private::WorkflowSpec {
                    name: #name,
                    path: ::core::concat!(::core::module_path!(), #path),
                    doc: #doc,
                    mentions: &[#(#steps),*],
                    function: #here::__private::start::<#start, _, _>().function::<#result, #is_result>(
                        |__cqrs_start, __cqrs_flow| ::std::boxed::Box::pin(#ident(__cqrs_start, #(#arguments),*)),
                    ),
                    key: #key,
                    waits: ::std::vec![#(#waits),*],
                }
            }
            #registration
        };
    }
}

/// The same field, such that an error about it points at `span`.
fn moved(field: &Member, span: Span) -> Member {
    let mut field = field.clone();
    match &mut field {
        Member::Named(name) => name.set_span(span),
        Member::Unnamed(index) => index.span = span,
    }
    field
}

/// `wrapper` appears in the error for a missing field, and names the fix.
fn key_reader(core: &Core, wrapper: &str, message: &Type, field: Member) -> TokenStream {
    let wrapper = Ident::new(wrapper, Span::call_site());
    let name = match &field {
        Member::Named(name) => name.unraw().to_string(),
        Member::Unnamed(index) => index.index.to_string(),
    };
    let value = quote_spanned!(near(&field)=> &__cqrs_message.#field);
    let receiver = quote_spanned!(near(&field)=> __cqrs_message);
    quote! {
        #core::__private::Key {
            field: #name,
            read: |message| match #core::__private::#wrapper::<#message>::of(message) {
                ::core::option::Option::Some(#receiver) => #core::__private::key_json(#value),
                ::core::option::Option::None => ::core::result::Result::Ok(::core::option::Option::None),
            },
        }
    }
}
