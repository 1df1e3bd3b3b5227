//! The second stage of a handler attribute: checks the options and the signature. A function that
//! passes becomes a [`Handler`], from which code is generated.

use proc_macro2::TokenTree;
use quote::ToTokens;
use syn::{
    Error, FnArg, GenericArgument, GenericParam, PathArguments, Receiver, ReceiverKind, ReturnType,
    Safety, Signature, Type, parse_quote_spanned,
};

use super::Kind;
use super::parse::{Function, Options};
use crate::errors::Errors;
use crate::support::{Core, flatten, near, replace_self};

/// A function whose signature is valid for its kind.
pub(super) struct Handler<'a> {
    pub(super) kind: Kind,
    pub(super) function: &'a Function,
    /// For a method, the type of its `impl` block.
    pub(super) owner: Option<&'a Type>,
    pub(super) receiver: Option<Parameter>,
    /// The message parameter. Reset functions and schedules take no message, and get the
    /// placeholder `NoMessage`.
    pub(super) message: Parameter,
    /// `M`, if the first parameter is `Batch<M>`.
    pub(super) batch_of: Option<Type>,
    pub(super) injected: Vec<Parameter>,
    pub(super) result: Type,
}

pub(super) struct Parameter {
    /// The parameter's type, without its leading `&`.
    pub(super) ty: Type,
    pub(super) is_borrowed: bool,
}

/// Reports the options that conflict with each other or with the function's signature.
pub(super) fn options(kind: Kind, options: &Options, function: &Function, errors: &mut Errors) {
    if let (Some((_, option)), Some(first)) =
        (&options.retry_on_conflict, parameter_types(&function.signature).next())
    {
        if batch_of(unwrap_reference(first)).is_some() {
            errors.add(option, "a batch is retried by its worker; remove this");
        } else if kind == Kind::Command && !matches!(strip_parens(first), Type::Reference(_)) {
            errors.add(first, "`retry_on_conflict` needs the command again for each try; take it by reference, with `&`");
        }
    }
    if let Some(first) = options.implements.first().filter(|_| options.declared) {
        let noun = kind.noun();
        errors.add(first, format!("a declared message names its own traits; move this to its `#[{noun}(implements(..))]`"));
    }
    if let (Some(blocking), Some(_)) = (&options.blocking, function.signature.asyncness) {
        errors.add(blocking, "`blocking` is for plain functions; remove it, or remove `async`");
    }
    if let Some(option) = &options.needs_batch
        && parameter_types(&function.signature)
            .next()
            .is_some_and(|first| batch_of(unwrap_reference(first)).is_none())
    {
        errors.add(
            option,
            "this is for a batch handler; take `Batch<Message>` as the first parameter",
        );
    }
    if let (Some(_), Some(from)) = (&options.transport, &options.from_transport) {
        errors.add(
            from,
            "`transport` already limits the subscriber to that transport; remove `from_transport`",
        );
    } else if let (Some((_, phase)), Some(_)) = (
        options.phases.iter().find(|(variant, _)| *variant != "AfterCommit"),
        options.transport.as_ref().or(options.from_transport.as_ref()),
    ) {
        errors.add(
            phase,
            "a subscriber in a worker runs after the commit; remove `phase`, or the transport",
        );
    }
}

/// Checks the function's signature, and stops at the first error.
pub(super) fn signature<'a>(
    kind: Kind,
    function: &'a Function,
    owner: Option<&'a Type>,
) -> syn::Result<Handler<'a>> {
    let signature = &function.signature;
    let noun = kind.noun();
    if let Safety::Unsafe(token) = &signature.safety {
        return Err(Error::new_spanned(
            token,
            "the bus cannot call an `unsafe` function; move the unsafe part into its body",
        ));
    }
    let receiver =
        signature.receiver().map(|receiver| receiver_parameter(receiver, owner)).transpose()?;
    if let Some(generic) = signature
        .generics
        .params
        .iter()
        .find(|generic| !matches!(generic, GenericParam::Lifetime(_)))
    {
        return Err(Error::new_spanned(generic, GENERIC_HANDLER_ERROR));
    }

    let attributes = signature.inputs.iter().flat_map(|input| match input {
        FnArg::Typed(typed) => &typed.attrs,
        FnArg::Receiver(receiver) => &receiver.attrs,
    });
    if let Some(condition) =
        attributes.into_iter().find(|attribute| attribute.path().is_ident("cfg"))
    {
        return Err(Error::new_spanned(
            condition,
            "a handler's parameter cannot be conditional; put `#[cfg]` on the whole function",
        ));
    }

    if kind == Kind::Schedule && matches!(signature.output, ReturnType::Default) {
        return Err(Error::new_spanned(
            &signature.ident,
            "a schedule returns the command or the event to send; do the work in that one's handler",
        ));
    }

    let mut parameters = parameter_types(signature);
    let placeholder = {
        let core = Core::find();
        syn::parse_quote!(#core::__private::NoMessage)
    };
    let Some(first) = (if kind.takes_message() { parameters.next() } else { Some(&placeholder) })
    else {
        let example = match kind {
            Kind::Event => "&OrderPlaced",
            Kind::Projection => "&Stored<OrderPlaced>",
            Kind::Failure => "Failed<ChargeCard>",
            _ => "PlaceOrder",
        };
        let message = format!(
            "a handler takes its {noun} as its first parameter; add one, such as `{noun}: {example}`"
        );
        return Err(Error::new(signature.paren_token.span.join(), message));
    };
    let message = parameter(first, owner)?;
    let batch_of = batch_of(&message.ty).cloned();
    if kind == Kind::Projection && argument_of("Stored", &message.ty).is_none() {
        return Err(Error::new_spanned(
            first,
            "a projection takes `&Stored<SomeEvent>` first; the function that empties it has the option `reset`",
        ));
    }
    if kind == Kind::Failure && argument_of("Failed", &message.ty).is_none() {
        return Err(Error::new_spanned(
            first,
            "a failure handler takes `Failed<SomeMessage>` first; wrap the message in `cqrs_core::jobs::Failed`",
        ));
    }
    if kind == Kind::Query && batch_of.is_some() {
        return Err(Error::new_spanned(
            first,
            "each query is answered on its own; take one query that holds a list",
        ));
    }
    if kind == Kind::Event && !message.is_borrowed && batch_of.is_none() {
        return Err(Error::new_spanned(
            first,
            "subscribers share their event; take it by reference, with `&`",
        ));
    }
    if kind != Kind::Event && !can_be_message(&message.ty) {
        return Err(Error::new_spanned(
            first,
            format!(
                "the first parameter is the {noun}, which needs a type of its own; wrap this in a struct"
            ),
        ));
    }
    let injected = parameters.map(|ty| parameter(ty, owner)).collect::<syn::Result<_>>()?;
    Ok(Handler {
        kind,
        function,
        owner,
        receiver,
        message,
        batch_of,
        injected,
        result: result(signature, owner)?,
    })
}

/// Returns the message type and the return type, which are enough to implement `Command` or `Query`
/// even for an invalid handler.
pub(super) fn message_and_result(
    kind: Kind,
    function: &Function,
    owner: Option<&Type>,
) -> Option<(Type, Type)> {
    let signature = &function.signature;
    // A method outside `#[handlers]` expands inside its `impl` block, where no `impl` may stand.
    if !matches!(kind, Kind::Command | Kind::Query)
        || (owner.is_none() && signature.receiver().is_some())
    {
        return None;
    }
    let message = standalone_type(unwrap_reference(parameter_types(signature).next()?), owner)
        .ok()
        .filter(can_be_message)?;
    let message = batch_of(&message).unwrap_or(&message).clone();
    let result = result(signature, owner).unwrap_or_else(|_| syn::parse_quote!(()));
    let is_generic = |ty: &Type| {
        let names = signature
            .generics
            .type_params()
            .map(|ty| &ty.ident)
            .chain(signature.generics.const_params().map(|ty| &ty.ident));
        let tokens: Vec<String> =
            flatten(ty.to_token_stream()).iter().map(ToString::to_string).collect();
        names.into_iter().any(|name| tokens.contains(&name.to_string()))
    };
    (!is_generic(&message) && !is_generic(&result)).then_some((message, result))
}

const GENERIC_HANDLER_ERROR: &str = "a handler cannot be generic, since only concrete functions can be registered; name the type, \
                       take a service as `&dyn Trait`, or register each instance on the app's builder";

/// Iterates over the types of the parameters, except `self`.
fn parameter_types(signature: &Signature) -> impl Iterator<Item = &Type> {
    signature.inputs.iter().filter_map(|input| match input {
        FnArg::Typed(typed) => Some(&*typed.ty),
        FnArg::Receiver(_) => None,
    })
}

/// Checks a method's `self`, which is injected as a service.
fn receiver_parameter(receiver: &Receiver, owner: Option<&Type>) -> syn::Result<Parameter> {
    let Some(ty) = owner else {
        return Err(Error::new_spanned(
            receiver,
            "a method can be a handler only if its `impl` block has `#[handlers]`, and not through `cfg_attr`",
        ));
    };
    match &receiver.kind {
        ReceiverKind::Reference(_, _, None) => Ok(Parameter { ty: ty.clone(), is_borrowed: true }),
        ReceiverKind::Typed(_, typed) => parameter(typed, owner),
        _ => Err(Error::new_spanned(
            receiver,
            "handlers share their service; take `&self`, and keep what changes in a `Mutex`",
        )),
    }
}

fn parameter(ty: &Type, owner: Option<&Type>) -> syn::Result<Parameter> {
    match strip_parens(ty) {
        Type::Reference(reference) if reference.mutability.is_some() => Err(Error::new_spanned(
            reference.mutability,
            "a handler gets nothing by `&mut`; take a command by value, and keep what changes in a service behind a `Mutex`",
        )),
        other => Ok(Parameter {
            ty: standalone_type(unwrap_reference(other), owner)?,
            is_borrowed: matches!(other, Type::Reference(_)),
        }),
    }
}

fn result(signature: &Signature, owner: Option<&Type>) -> syn::Result<Type> {
    let ReturnType::Type(_, ty) = &signature.output else {
        return Ok(parse_quote_spanned!(near(&signature.ident)=> ()));
    };
    if let Some(token) = find_keyword(ty, "impl") {
        return Err(Error::new_spanned(
            token,
            "the bus must be able to name a handler's result; give the type, and write `async fn` for a future",
        ));
    }
    standalone_type(ty, owner)
}

/// Returns `ty` in a form that is valid outside the function, with `Self` replaced by `owner`.
/// Fails if the type holds `impl Trait` or borrows.
fn standalone_type(ty: &Type, owner: Option<&Type>) -> syn::Result<Type> {
    if let Some(token) = find_keyword(ty, "impl") {
        return Err(Error::new_spanned(token, GENERIC_HANDLER_ERROR));
    }
    let tokens: Vec<String> =
        flatten(ty.to_token_stream()).iter().map(ToString::to_string).collect();
    let next_is = |index: usize, text: &str| tokens.get(index + 1).is_some_and(|next| next == text);
    let borrows = |(index, token): (usize, &String)| {
        (token == "&" && !next_is(index, "'")) || (token == "'" && !next_is(index, "static"))
    };
    if tokens.iter().enumerate().any(|(index, token)| token == "Self" && next_is(index, ":")) {
        return Err(Error::new_spanned(
            ty,
            "the bus names this type outside the `impl` block; write it out, or as `<Self as Trait>::Name`",
        ));
    }
    // A reference inside a function type is allowed, since it borrows from that function's caller.
    if tokens.iter().enumerate().any(borrows)
        && !tokens.iter().any(|token| ["fn", "Fn", "FnMut", "FnOnce"].contains(&token.as_str()))
    {
        return Err(Error::new_spanned(
            ty,
            "this outlives the handler's call, so it cannot borrow; use an owned type, such as `String` for `&str`",
        ));
    }
    let owner = owner.map(ToTokens::to_token_stream);
    owner.map_or_else(
        || Ok(ty.clone()),
        |owner| syn::parse2(replace_self(ty.to_token_stream(), &owner)),
    )
}

fn find_keyword(ty: &Type, word: &str) -> Option<TokenTree> {
    flatten(ty.to_token_stream())
        .into_iter()
        .find(|token| matches!(token, TokenTree::Ident(ident) if ident == word))
}

/// Strips the parentheses, or the invisible group from `macro_rules!`, around a type.
pub(crate) fn strip_parens(ty: &Type) -> &Type {
    match ty {
        Type::Paren(inner) => strip_parens(&inner.elem),
        Type::Group(inner) => strip_parens(&inner.elem),
        other => other,
    }
}

fn unwrap_reference(ty: &Type) -> &Type {
    match strip_parens(ty) {
        Type::Reference(reference) => strip_parens(&reference.elem),
        other => other,
    }
}

/// Returns `M` if `ty` is `Batch<M>`.
fn batch_of(ty: &Type) -> Option<&Type> {
    argument_of("Batch", ty)
}

/// Returns `T` if `ty` is `name<T>`. A macro cannot resolve paths, so any type with that name
/// matches.
pub(crate) fn argument_of<'a>(name: &str, ty: &'a Type) -> Option<&'a Type> {
    let Type::Path(path) = ty else { return None };
    let last = path.path.segments.last().filter(|segment| segment.ident == name)?;
    let PathArguments::AngleBracketed(arguments) = &last.arguments else { return None };
    match arguments.args.first()? {
        GenericArgument::Type(message) => Some(message),
        _ => None,
    }
}

/// Whether `ty` may be a type of the user's crate, for which a message trait can be implemented.
fn can_be_message(ty: &Type) -> bool {
    const STD_TYPES: [&str; 18] = [
        "bool", "char", "str", "String", "f32", "f64", "i8", "i16", "i32", "i64", "i128", "isize",
        "u8", "u16", "u32", "u64", "u128", "usize",
    ];
    match ty {
        Type::Path(path) => !STD_TYPES.iter().any(|name| path.path.is_ident(name)),
        other => matches!(other, Type::Macro(_)),
    }
}
