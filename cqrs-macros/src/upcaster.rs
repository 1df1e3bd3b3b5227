//! `#[upcaster]`: registers a function that converts an old version of an event or a message.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::{Error, FnArg, LitStr, ReturnType, Signature, Type};

use crate::errors::Errors;
use crate::handler::Function;
use crate::options;
use crate::support::Core;

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let source = parse(options, &mut errors);
    let misplaced = |_| Error::new(Span::call_site(), "`#[upcaster]` goes on a function");
    let function = errors.record(syn::parse2(item.clone()).map_err(misplaced));
    let registration = function.and_then(|Function { signature, .. }| {
        let (old, result) = errors.record(check(&signature))?;
        source.map(|source| register(&signature, old, result, source))
    });
    quote!(#[allow(clippy::needless_pass_by_value, clippy::unnecessary_wraps)] #item #registration #errors)
}

/// Reads the `name` and the `version` that the upcaster takes.
fn parse(tokens: TokenStream, errors: &mut Errors) -> Option<(LitStr, u32)> {
    let mut name = None;
    let mut version = None;
    options::read(tokens, "upcaster", &["name", "version"], errors, |setting| {
        match setting.name {
            "name" => name = Some(setting.text()?),
            _ => version = Some(setting.count()?),
        }
        Ok(())
    });
    if (name.is_none() || version.is_none()) && errors.count() == 0 {
        errors.add(TokenStream::new(), "say which stored events it takes, as in `#[upcaster(name = \"account\", version = 1)]`");
    }
    Some((name?, version? as u32))
}

/// Checks the signature, and returns the parameter's type and the return type.
fn check(signature: &Signature) -> syn::Result<(&Type, &Type)> {
    if let Some(token) = &signature.asyncness {
        return Err(Error::new_spanned(
            token,
            "an upcaster depends on nothing but the old event; remove `async`",
        ));
    }
    match (signature.inputs.first().filter(|_| signature.inputs.len() == 1), &signature.output) {
        (Some(FnArg::Typed(old)), ReturnType::Type(_, result))
            if signature.generics.params.is_empty() && !matches!(*old.ty, Type::Reference(_)) =>
        {
            Ok((&old.ty, result))
        }
        _ => Err(Error::new(
            signature.paren_token.span.join(),
            "an upcaster takes the old event by value, and returns those that replace it, as in `fn split(old: Old) -> Vec<New>`",
        )),
    }
}

fn register(
    signature: &Signature,
    old: &Type,
    result: &Type,
    (name, version): (LitStr, u32),
) -> TokenStream {
    let core = Core::find();
    let function = &signature.ident;
    let path = format!("::{}", function.unraw());
    let registration = core.register(function, quote!(Upcaster(&__CQRS_UPCASTER)));
    quote! {
        const _: () = {
            const __CQRS_UPCASTER: #core::__private::UpcasterSpec = #core::__private::UpcasterSpec {
                function: ::core::concat!(::core::module_path!(), #path),
                name: #name,
                version: #version,
                wire: #core::__private::first_wire([
                    #core::__probe!(#result, WIRE),
                    #core::__probe!(#result, OK_WIRE),
                    #core::__probe!(#result, ITEM_WIRE),
                ]),
                run: |__cqrs_body, __cqrs_is_packed| #core::__private::upcast::<
                    #old,
                    #result,
                    { #core::__probe!(#result, IS_LIST) },
                    { #core::__probe!(#result, IS_ANY_RESULT) },
                >(__cqrs_body, __cqrs_is_packed, #function),
            };
            #registration
        };
    }
}
