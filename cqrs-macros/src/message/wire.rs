//! `#[as_message]`: generates and registers a message's `Wire`, which holds its name, version,
//! routing, keys and serde functions.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::{DeriveInput, Error, Ident, LitStr, Member};

use super::redact;
use crate::errors::Errors;
use crate::options;
use crate::support::{Core, optional};

#[derive(Default)]
struct Options {
    name: Option<LitStr>,
    version: Option<usize>,
    has_result: bool,
    /// The option `workflow`, if it is given.
    workflow: Option<Ident>,
    aliases: Vec<LitStr>,
    transports: Vec<LitStr>,
    topic: Option<LitStr>,
    groups: Vec<LitStr>,
    ordering_key: Option<Member>,
    fairness_key: Option<Member>,
    /// The field that `deduplicate` names.
    key: Option<Member>,
    ttl: Option<LitStr>,
    while_waiting: bool,
    per_fairness_key: bool,
    /// An option that only makes sense with `deduplicate`.
    needs_key: Option<Ident>,
}

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let options = parse(options, &mut errors);
    let Some(mut input) = errors.record(parse_item(item.clone())) else {
        return quote!(#item #errors);
    };
    let secrets = redact::take(&mut input, &mut errors);
    let implementation =
        errors.record(check(&input)).map(|()| implement(&input, &options, &secrets));
    quote!(#input #implementation #errors)
}

fn parse(tokens: TokenStream, errors: &mut Errors) -> Options {
    let mut parsed = Options::default();
    options::read(
        tokens,
        "as_message",
        &[
            "transport",
            "topic",
            "name",
            "version",
            "alias",
            "group",
            "result",
            "workflow",
            "ordering_key",
            "fairness_key",
            "deduplicate",
            "deduplicate_ttl",
            "deduplicate_while_waiting",
            "deduplicate_per_fairness_key",
        ],
        errors,
        |setting| {
            match setting.name {
                "transport" => parsed.transports = setting.texts()?,
                "topic" => parsed.topic = Some(check_topic(setting.text()?)?),
                "name" => parsed.name = Some(setting.text()?),
                "version" => parsed.version = Some(setting.count()?),
                "alias" => parsed.aliases = setting.texts()?,
                "group" => parsed.groups = setting.texts()?,
                "result" => parsed.has_result = setting.flag()?,
                "workflow" => parsed.workflow = setting.flag()?.then(|| setting.ident.clone()),
                "ordering_key" => parsed.ordering_key = Some(setting.value("field", field)?),
                "fairness_key" => parsed.fairness_key = Some(setting.value("field", field)?),
                "deduplicate_per_fairness_key" => parsed.per_fairness_key = setting.flag()?,
                "deduplicate" => parsed.key = Some(setting.value("field", field)?),
                "deduplicate_ttl" => parsed.ttl = Some(setting.duration()?),
                _ => parsed.while_waiting = setting.flag()?,
            }
            if setting.name.starts_with("deduplicate_") {
                parsed.needs_key = Some(setting.ident.clone());
            }
            Ok(())
        },
    );
    let is_queued = !parsed.transports.is_empty()
        || [&parsed.key, &parsed.ordering_key].iter().any(|key| key.is_some());
    if let Some(option) = parsed.workflow.as_ref().filter(|_| is_queued) {
        errors.add(option, "a workflow's command is not queued; remove `transport`, `ordering_key` and `deduplicate`, and give the workflow a `key`");
        parsed.transports.clear();
    }
    if let Some(topic) = &parsed.topic {
        if !parsed.transports.is_empty() {
            errors.add(topic, "an event with a `topic` needs no `transport`, since each service that subscribes to it gets its own copy; remove one of the two");
        }
        if parsed.key.is_some() {
            errors.add(topic, "an event with a `topic` cannot have `deduplicate`, since no one service could free its key; remove that");
        }
    }
    if let (Some(option), None) = (&parsed.needs_key, &parsed.key) {
        errors.add(option, "this needs a key; name its field with `deduplicate = field`");
    }
    parsed
}

/// A topic's name becomes part of the names of streams, exchanges and queues.
fn check_topic(name: LitStr) -> syn::Result<LitStr> {
    const MAX_LEN: usize = 64;
    let text = name.value();
    if text.len() <= MAX_LEN && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    {
        return Ok(name);
    }
    let why = format!("a topic's name may have up to {MAX_LEN} letters, digits, `-`, `_` and `.`");
    Err(Error::new(name.span(), why))
}

/// Parses a field's name or index, with or without quotes.
pub(crate) fn field(input: ParseStream<'_>) -> syn::Result<Member> {
    if input.peek(LitStr) { input.parse::<LitStr>()?.parse() } else { input.parse() }
}

fn parse_item(item: TokenStream) -> syn::Result<DeriveInput> {
    syn::parse2(item).map_err(|_| {
        Error::new(Span::call_site(), "`#[as_message]` goes on the message's struct or enum")
    })
}

fn check(input: &DeriveInput) -> syn::Result<()> {
    if input.generics.params.is_empty() {
        return Ok(());
    }
    Err(Error::new_spanned(
        &input.generics,
        "a message for a transport cannot be generic, since a worker finds it by one name; wrap each instance in a type of its own",
    ))
}

fn implement(input: &DeriveInput, options: &Options, secrets: &[String]) -> TokenStream {
    let Options {
        name,
        aliases,
        transports,
        groups,
        has_result,
        while_waiting,
        per_fairness_key,
        ..
    } = options;
    let core = Core::find();
    let ty = &input.ident;
    let name = name.as_ref().map_or_else(|| ty.unraw().to_string(), LitStr::value);
    let (ttl, topic) = (optional(options.ttl.as_ref()), optional(options.topic.as_ref()));
    let reader = |key: &Member| quote!(|message| #core::__private::field_as_key(message, |message: &#ty| &message.#key));
    let ordering_key = optional(options.ordering_key.as_ref().map(reader));
    let fairness_key = optional(options.fairness_key.as_ref().map(reader));
    let unique = optional(options.key.as_ref().map(reader).map(|field| {
        quote!(#core::__private::Unique {
            field: #field,
            ttl: #ttl,
            while_waiting: #while_waiting,
            per_fairness_key: #per_fairness_key,
        })
    }));
    let version = options.version.unwrap_or(1) as u32;
    let (is_routed, is_workflow) = (!transports.is_empty(), options.workflow.is_some());
    let marker = is_workflow.then(|| quote!(impl #core::__private::WorkflowCommand for #ty {}));
    let registration = core.register(ty, quote!(Wire(<#ty as #core::__private::Routable>::WIRE)));
    quote! {
        #[automatically_derived]
        impl #core::__private::Routable for #ty {
            const IS_ROUTED: bool = #is_routed;
            const HAS_RESULT: bool = #has_result || #is_workflow;
            const WIRE: &'static #core::__private::Wire = &#core::__private::Wire {
                key: #core::__private::TypeKey::of::<Self>(),
                name: #name,
                version: #version,
                aliases: &[#(#aliases),*],
                transports: &[#(#transports),*],
                topic: #topic,
                groups: &[#(#groups),*],
                serde: <#ty as #core::__private::Portable>::SERDE,
                has_result: #has_result,
                is_workflow: #is_workflow,
                unique: #unique,
                ordering_key: #ordering_key,
                fairness_key: #fairness_key,
                secrets: &[#(#secrets),*],
            };
        }
        #marker
        #registration
    }
}
