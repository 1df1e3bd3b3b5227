//! Generates a handler's adapter and its registration.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::{LitStr, Type};

use super::check::{self, Handler, Parameter};
use super::parse::Options;
use super::{Kind, mentions};
use crate::message::request;
use crate::support::{Core, near, optional};

const DEFAULT_BATCH_SIZE: usize = 100;
const DEFAULT_BATCH_WAIT: &str = "100ms";

pub(super) fn handler(core: &Core, handler: &Handler<'_>, options: &Options) -> TokenStream {
    let parameters: Vec<&Parameter> = handler.receiver.iter().chain(&handler.injected).collect();
    let sources: Vec<Ident> =
        (0..parameters.len()).map(|at| format_ident!("__CQRS_PARAMETER_{at}")).collect();
    let definitions =
        parameters.iter().zip(&sources).map(|(parameter, name)| source(core, parameter, name));
    let (adapter, wired) = match handler.kind {
        Kind::Event if handler.batch_of.is_none() => subscriber(core, handler, options, &sources),
        _ => request(core, handler, options, &sources),
    };

    let (name, doc) = (name(handler, options), handler.function.doc());
    let mentions = mentions::find(handler.function.body.stream(), mentions::is_send_method);
    let settings = settings(core, handler, options);
    let registrations = phases(options).into_iter().map(|(phase, suffix)| {
        let registration = core.register(&handler.function.signature.ident, quote!(Handler(&__CQRS_HANDLER)));
        quote! {
            const _: () = {
                static __CQRS_HANDLER: #core::__private::HandlerDescriptor = #core::__private::HandlerDescriptor {
                    name: ::core::concat!(#name, #suffix),
                    doc: #doc,
                    wire: __cqrs_wire,
                    options: #core::__private::HandlerOptions { phase: #core::Phase::#phase, #settings },
                    parameters: &[#(#sources.note),*],
                    mentions: &[#(#mentions),*],
                };
                #registration
            };
        }
    });
    quote_spanned! {Span::mixed_site()=>
        const _: () = {
            #(#definitions)*
            struct __CqrsAdapter;
            #adapter

            fn __cqrs_wire() -> (#core::__private::Target, #core::__private::Body) {
                #wired
            }
            #(#registrations)*
        };
    }
}

/// A subscriber is registered once for each of its phases. With several, a suffix tells the early ones apart.
fn phases(options: &Options) -> Vec<(Ident, String)> {
    let each = options.phases.iter().map(|(variant, text)| {
        let has_suffix = options.phases.len() > 1 && *variant != "AfterCommit";
        (
            format_ident!("{variant}"),
            if has_suffix { format!(" ({})", text.value()) } else { String::new() },
        )
    });
    if options.phases.is_empty() {
        vec![(format_ident!("AfterCommit"), String::new())]
    } else {
        each.collect()
    }
}

/// The constant that knows how to make one parameter.
fn source(core: &Core, Parameter { ty, is_borrowed }: &Parameter, name: &Ident) -> TokenStream {
    if *is_borrowed {
        quote!(const #name: #core::__private::Borrowed<#ty> = #core::__private::by_reference::<#ty>();)
    } else {
        quote!(const #name: #core::__private::Parameter<#ty> = #core::__private::by_value::<#ty>();)
    }
}

/// The statements that make the parameters, and the expression that calls the function.
fn call(
    handler: &Handler<'_>,
    sources: &[Ident],
    message: TokenStream,
) -> (TokenStream, TokenStream) {
    let signature = &handler.function.signature;
    let span = near(&signature.ident);
    let locals: Vec<Ident> =
        (0..sources.len()).map(|at| Ident::new(&format!("__cqrs_{at}"), span)).collect();
    let mut arguments: Vec<TokenStream> = locals.iter().map(ToTokens::to_token_stream).collect();
    if handler.kind.takes_message() {
        arguments.insert(usize::from(handler.receiver.is_some()), message);
    }

    let name = &signature.ident;
    let owner = handler.owner.map(|owner| quote!(<#owner>::));
    let wait = signature.asyncness.map(|_| quote_spanned!(span=> .await));
    (
        quote_spanned!(span=> #(let #locals = (#sources.make)(&__cqrs_injector)?;)*),
        quote_spanned!(span=> #owner #name(#(#arguments),*) #wait),
    )
}

/// The statement that asks for the injector, if the function has parameters to make.
fn injector(sources: &[Ident], span: proc_macro2::Span) -> Option<TokenStream> {
    (!sources.is_empty()).then(|| quote_spanned!(span=> let __cqrs_injector = __cqrs_injector();))
}

/// The adapter's trait implementation, and the expression that gives the handler's target and body.
type Parts = (TokenStream, TokenStream);

fn request(core: &Core, handler: &Handler<'_>, options: &Options, sources: &[Ident]) -> Parts {
    let span = near(&handler.function.signature.ident);
    let (message, result) = (&handler.message.ty, &handler.result);
    let borrow = handler.message.is_borrowed.then(|| quote_spanned!(span=> &));
    let (prepare, call) = call(handler, sources, quote_spanned!(span=> #borrow __cqrs_message));
    let here = core.at(span);
    let injector = injector(sources, span);
    let is_retried = options.retry_on_conflict.is_some()
        && handler.message.is_borrowed
        && handler.batch_of.is_none();
    let taken = if is_retried { quote!(::std::sync::Arc<#message>) } else { quote!(#message) };
    let adapter = quote_spanned! {span=>
        impl #here::__private::Handle for __CqrsAdapter {
            type Message = #taken;
            type Returned = #result;

            #[inline]
            fn call(
                __cqrs_message: Self::Message,
                __cqrs_injector: impl ::core::ops::FnOnce() -> #here::Injector,
            ) -> impl ::core::future::Future<Output = ::core::result::Result<Self::Returned, #here::BusError>> + 'static {
                #injector
                async move {
                    #prepare
                    ::core::result::Result::Ok(#call)
                }
            }
        }
    };
    if handler.kind == Kind::Reset {
        return (
            adapter,
            quote_spanned!(span=> #here::__private::reset::<#result, __CqrsAdapter>()),
        );
    }
    if handler.kind == Kind::Schedule {
        return (
            adapter,
            quote_spanned!(span=> #here::__private::schedule::<#result, __CqrsAdapter, _>()),
        );
    }
    if let Some(event) =
        check::argument_of("Stored", message).filter(|_| handler.kind == Kind::Projection)
    {
        return (
            adapter,
            quote_spanned!(span=> #here::__private::project::<#event, #result, __CqrsAdapter>()),
        );
    }
    if let Some(failed) =
        check::argument_of("Failed", message).filter(|_| handler.kind == Kind::Failure)
    {
        return (
            adapter,
            quote_spanned!(span=> #here::__private::failure_handler::<#failed, #result, __CqrsAdapter, _>()),
        );
    }
    if let Some(single) = &handler.batch_of {
        let kind = if handler.kind == Kind::Event { quote!(Event) } else { quote!(Command) };
        let ty = quote!(<#single as #core::#kind>::__derived());
        return (
            adapter,
            quote_spanned!(span=> #here::__private::batch::<#single, #result, __CqrsAdapter>(#ty)),
        );
    }
    let (kind, is_result) = (
        Ident::new(if is_retried { "retried" } else { handler.kind.noun() }, span),
        request::is_result(core, result),
    );
    if options.declared || is_retried {
        return (
            adapter,
            quote_spanned!(span=> #here::__private::Body::#kind::<#message, #result, __CqrsAdapter, #is_result>()),
        );
    }
    // Not through the message's trait, whose types a second handler would make ambiguous.
    let ((output, error), hidden) =
        (request::split(core, result), request::hidden_trait(core, handler.kind, span));
    (
        adapter,
        quote_spanned!(span=> #here::__private::Body::request::<__CqrsAdapter, #output, #error, #is_result>(<#message as #hidden>::TYPE)),
    )
}

fn subscriber(core: &Core, handler: &Handler<'_>, options: &Options, sources: &[Ident]) -> Parts {
    let span = near(&handler.function.signature.ident);
    let (event, result) = (&handler.message.ty, &handler.result);
    let (prepare, call) = call(handler, sources, quote_spanned!(span=> __cqrs_event));
    let here = core.at(span);
    let injector = injector(sources, span);
    let (view, target) = match event {
        Type::TraitObject(_) => {
            (quote!(view_as), quote!(Trait(#core::__private::TypeKey::of::<#event>())))
        }
        _ => (quote!(exactly), quote!(Message(<#event as #core::Event>::__derived()))),
    };
    let must_travel = options.transport.is_some() || options.from_transport.is_some();
    let travels = (must_travel && !matches!(event, Type::TraitObject(_)))
        .then(|| quote!(const _: bool = <#event as #core::__private::Routable>::IS_ROUTED;));
    let adapter = quote_spanned! {span=>
        #travels
        impl #here::__private::Hear for __CqrsAdapter {
            fn call(
                __cqrs_event: ::std::sync::Arc<dyn #here::Event>,
                __cqrs_injector: impl ::core::ops::FnOnce() -> #here::Injector,
            ) -> impl ::core::future::Future<Output = ::core::result::Result<(), #here::DispatchError<#here::AnyError>>> + 'static {
                #injector
                async move {
                    let __cqrs_event = #here::__private::#view::<#event>(&*__cqrs_event)?;
                    #prepare
                    <#result as #here::__private::SubscriberReturn>::into_outcome(#call)
                }
            }
        }
    };
    (
        adapter,
        quote!(#core::__private::Body::subscriber::<__CqrsAdapter>(#core::__private::Target::#target)),
    )
}

fn name(handler: &Handler<'_>, options: &Options) -> TokenStream {
    if let Some(name) = &options.name {
        return name.to_token_stream();
    }
    let owner = handler
        .owner
        .map(|owner| format!("::{}", owner.to_token_stream()).replace(' ', ""))
        .unwrap_or_default();
    let path = format!("{owner}::{}", handler.function.signature.ident.unraw());
    quote!(::core::concat!(::core::module_path!(), #path))
}

/// The fields of `HandlerOptions` other than `phase`.
fn settings(core: &Core, handler: &Handler<'_>, options: &Options) -> TokenStream {
    let text = |value: &Option<LitStr>| {
        optional(value.as_ref().map(|text| quote!(::std::borrow::Cow::Borrowed(#text))))
    };
    let retry = options.retry.iter().map(|(name, value)| quote!((#name, #value)));
    let concurrency = optional(options.concurrency);
    let size = options.batch_size.unwrap_or(DEFAULT_BATCH_SIZE);
    let wait = options.batch_wait.as_ref().map_or(DEFAULT_BATCH_WAIT.into(), LitStr::value);
    let batch = optional(handler.batch_of.as_ref().map(|_| quote!((#size, #wait))));
    let (bus, transport, from_transport) =
        (text(&options.bus), text(&options.transport), text(&options.from_transport));
    let (priority, blocking) = (options.priority, options.blocking.is_some());
    let retry_on_conflict = options.retry_on_conflict.as_ref().map_or(0, |(tries, _)| *tries);
    let (timeout, handles_failures) =
        (optional(options.timeout.as_ref()), handler.kind == Kind::Failure);
    let projection = optional(options.projection.as_ref());
    let schedule = optional(options.timing.expand(core));
    quote! {
        priority: #priority,
        transport: #transport,
        from_transport: #from_transport,
        bus: #bus,
        blocking: #blocking,
        retry: &[#(#retry),*],
        concurrency: #concurrency,
        batch: #batch,
        retry_on_conflict: #retry_on_conflict,
        timeout: #timeout,
        handles_failures: #handles_failures,
        projection: #projection,
        schedule: #schedule,
        workflow: ::core::option::Option::None,
    }
}
