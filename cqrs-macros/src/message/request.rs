//! Implements `Command` or `Query` for a message. The output and error types come from the
//! handler's signature, or from the options of a derive.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote, quote_spanned};
use syn::parse::Parse;
use syn::{DeriveInput, Generics, Path, Type};

use crate::errors::Errors;
use crate::handler::Kind;
use crate::options;
use crate::support::{Core, near};

/// A command or a query, with the types that its impl needs.
struct Request {
    kind: Kind,
    message: TokenStream,
    generics: Generics,
    output: TokenStream,
    error: TokenStream,
    /// What the option `implements` names.
    traits: Vec<Path>,
}

/// Generates a const argument that says whether `result` is a `Result`, even behind a type alias.
pub(crate) fn is_result(core: &Core, result: &Type) -> TokenStream {
    quote!({ #core::__probe!(#result, IS_RESULT) })
}

/// Generates the output type and the error type of a handler's return type.
pub(crate) fn split(core: &Core, result: &Type) -> (TokenStream, TokenStream) {
    let is_result = is_result(core, result);
    // With these spans, an error about the generated path underlines only the type that the user
    // wrote.
    let last = result
        .to_token_stream()
        .into_iter()
        .last()
        .map_or_else(Span::call_site, |token| near(&token));
    let open = quote_spanned!(near(result)=> <#result as #core::__private::Returns<#is_result>>::);
    (quote_spanned!(last=> #open Output), quote_spanned!(last=> #open Error))
}

/// Implements the trait for a handler's message, from the handler's return type.
pub(crate) fn inferred(
    core: &Core,
    kind: Kind,
    message: &Type,
    result: &Type,
    traits: Vec<Path>,
) -> TokenStream {
    let (output, error) = split(core, result);
    let implementation = implement(
        core,
        &Request {
            kind,
            message: message.to_token_stream(),
            generics: Generics::default(),
            output,
            error,
            traits,
        },
    );
    quote! {
        #implementation
        const _: () = #core::__private::fit_result::<#result, { #core::__probe!(#result, IS_ANY_RESULT) }>();
    }
}

/// Implements the trait for `#[derive(Command)]` or `#[derive(Query)]`.
pub(crate) fn derive(kind: Kind, input: &DeriveInput, errors: &mut Errors) -> TokenStream {
    let core = Core::find();
    let name = &input.ident;
    let (_, arguments, _) = input.generics.split_for_impl();
    let mut request = Request {
        kind,
        message: quote!(#name #arguments),
        generics: super::sendable(input),
        output: quote!(()),
        error: quote!(::core::convert::Infallible),
        traits: Vec::new(),
    };
    options::read_helpers(
        &input.attrs,
        kind.noun(),
        &["output", "error", "implements"],
        errors,
        |setting| {
            if setting.name == "implements" {
                request.traits.extend(setting.list::<Path>()?);
                return Ok(());
            }
            let ty = setting.value("Type", Type::parse)?.into_token_stream();
            *(if setting.name == "output" { &mut request.output } else { &mut request.error }) = ty;
            Ok(())
        },
    );
    let implementation = implement(&core, &request);
    let hidden = hidden_trait(&core, kind, Span::call_site());
    let registration = input
        .generics
        .params
        .is_empty()
        .then(|| core.register(name, quote!(Message(<#name as #hidden>::TYPE))));
    quote!(#implementation #registration)
}

/// Returns the path of the hidden trait through which `Command` or `Query` is implemented.
pub(crate) fn hidden_trait(core: &Core, kind: Kind, span: Span) -> TokenStream {
    let core = core.at(span);
    match kind {
        Kind::Query => quote_spanned!(span=> #core::__private::KeepOneQueryHandlerOrMarkItDeclared),
        _ => quote_spanned!(span=> #core::__private::KeepOneCommandHandlerOrMarkItDeclared),
    }
}

fn implement(
    core: &Core,
    Request { kind, message, generics, output, error, traits }: &Request,
) -> TokenStream {
    let span = near(message);
    let hidden = hidden_trait(core, *kind, span);
    let (parameters, _, bounds) = generics.split_for_impl();
    let is_routed = quote!({ #core::__probe!(#message, IS_ROUTED) });
    let has_result = quote!(#core::__probe!(#message, HAS_RESULT));
    let (variant, check) = match kind {
        Kind::Query => (quote!(Query), quote!(local_query::<#message, #is_routed>)),
        _ => (
            quote!(Command),
            quote!(command_output::<#output, { #core::__probe!(#message, IS_ROUTED) && !#has_result }>),
        ),
    };
    // A generic type has no `#[as_message]`, so nothing routes it.
    let check =
        generics.params.is_empty().then(|| quote!(const _: () = #core::__private::#check();));
    let result = (*kind == Kind::Command && generics.params.is_empty()).then(
        || quote!(.with_result(<#output as #core::__private::JobResult<{ #has_result }>>::READ)),
    );
    let views = (!traits.is_empty()).then(|| {
        let views = super::views::views(core, traits);
        quote!(.with_views(#views))
    });
    quote_spanned! {span=>
        #[automatically_derived]
        impl #parameters #hidden for #message #bounds {
            type Output = #output;
            type Error = #error;
            const TYPE: &'static #core::__private::MessageType = &#core::__private::MessageType::request::<Self, #output, #error>(
                #core::MessageKind::#variant,
                #core::__abilities!(Self),
                #core::__error_view!(#error),
                #core::__probe!(#output, JSON),
            )#result #views;
        }
        #check
    }
}
