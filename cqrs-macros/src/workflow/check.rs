//! The rules for a workflow's options and its signature.

use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::{
    Attribute, Error, FnArg, LitStr, Member, ReturnType, Signature, Type, parse_quote_spanned,
};

use crate::errors::Errors;
use crate::handler::{Function, argument_of, strip_parens};
use crate::message::wire::field;
use crate::options;
use crate::support::near;

/// A function whose options and signature are valid.
pub(super) struct Workflow {
    pub(super) name: LitStr,
    pub(super) key: Option<Member>,
    pub(super) start: Type,
    /// The parameters after the first.
    pub(super) parameters: Vec<Parameter>,
    pub(super) result: Type,
}

pub(super) enum Parameter {
    Flow,
    /// With the field that `#[key]` names.
    Wait(Box<Type>, Option<Member>),
}

/// Also takes the `#[key]` attributes off the parameters, which the compiler would not know.
pub(super) fn workflow(
    tokens: TokenStream,
    function: &mut Function,
    errors: &mut Errors,
) -> Option<Workflow> {
    let keys: Vec<Option<Attribute>> = function.signature.inputs.iter_mut().map(take_key).collect();
    let (mut name, mut key) = (None, None);
    options::read(tokens, "workflow", &["name", "key"], errors, |setting| {
        match setting.name {
            "name" => name = Some(setting.text()?),
            _ => key = Some(setting.value("field", field)?),
        }
        Ok(())
    });
    if errors.count() > 0 {
        return None;
    }
    let unnamed = || {
        Error::new(
            Span::call_site(),
            "a workflow's instances are stored under its name; write `#[workflow(name = \"..\")]`",
        )
    };
    errors.record(
        name.ok_or_else(unnamed).and_then(|name| signature(name, key, &function.signature, keys)),
    )
}

fn take_key(input: &mut FnArg) -> Option<Attribute> {
    let FnArg::Typed(typed) = input else { return None };
    typed.attrs.extract_if(.., |attribute| attribute.path().is_ident("key")).last()
}

/// Stops at the first error.
fn signature(
    name: LitStr,
    key: Option<Member>,
    signature: &Signature,
    keys: Vec<Option<Attribute>>,
) -> syn::Result<Workflow> {
    if signature.asyncness.is_none() {
        return Err(Error::new_spanned(
            signature.fn_token,
            "a workflow awaits its steps; write `async fn`",
        ));
    }
    if let Some(generic) = signature.generics.params.first() {
        return Err(Error::new_spanned(
            generic,
            "a workflow cannot be generic, since only concrete functions can be registered; name the type",
        ));
    }
    let mut types = Vec::new();
    for input in &signature.inputs {
        match input {
            FnArg::Typed(typed) => types.push(strip_parens(&typed.ty)),
            FnArg::Receiver(receiver) => {
                return Err(Error::new_spanned(
                    receiver,
                    "a workflow takes no services, so it cannot be a method; make it a free function",
                ));
            }
        }
    }
    let Some(start) =
        types.first().filter(|first| !is_flow(first) && argument_of("Wait", first).is_none())
    else {
        let text = "a workflow takes the event or the command that starts it first; add one, such as `placed: OrderPlaced`";
        return Err(types
            .first()
            .map_or(Error::new(signature.paren_token.span.join(), text), |first| {
                Error::new_spanned(first, text)
            }));
    };
    if let Type::Reference(reference) = start {
        return Err(Error::new_spanned(
            reference.and_token,
            "a workflow owns its start; remove the `&`",
        ));
    }
    let mut parameters = Vec::new();
    for (at, (ty, own_key)) in types.iter().zip(keys).enumerate() {
        match (argument_of("Wait", ty), own_key) {
            (None, Some(attribute)) => {
                return Err(Error::new_spanned(
                    attribute,
                    "`#[key]` goes on a `Wait`; the start's key is the attribute's `key = field`",
                ));
            }
            (None, None) if at == 0 => {}
            (None, None) if is_flow(ty) => parameters.push(Parameter::Flow),
            (None, None) => {
                return Err(Error::new_spanned(
                    ty,
                    "a workflow takes only `Flow` and `Wait<E>` after its start, since a replay would use a service again; \
                     take this in the handler of a step",
                ));
            }
            (Some(_), _) if key.is_none() => {
                return Err(Error::new_spanned(
                    ty,
                    "an event finds its instance by a key; add `key = field` to `#[workflow]`",
                ));
            }
            (Some(event), _)
                if parameters.iter().any(
                    |it| matches!(it, Parameter::Wait(other, _) if text(other) == text(event)),
                ) =>
            {
                return Err(Error::new_spanned(
                    ty,
                    "the workflow has a `Wait` for this event already; use that one, or a clone of it",
                ));
            }
            (Some(event), own_key) => {
                let own_key = own_key.map(|it| {
                    it.parse_args_with(field)
                        .map_err(|_| Error::new_spanned(&it, "write it as `#[key(field)]`"))
                });
                parameters.push(Parameter::Wait(Box::new(event.clone()), own_key.transpose()?));
            }
        }
    }
    let result = match &signature.output {
        ReturnType::Type(_, ty) => Type::clone(ty),
        ReturnType::Default => parse_quote_spanned!(near(&signature.ident)=> ()),
    };
    Ok(Workflow { name, key, start: Type::clone(start), parameters, result })
}

fn text(ty: &Type) -> String {
    ty.to_token_stream().to_string()
}

/// A macro cannot resolve paths, so any type with that name matches.
fn is_flow(ty: &Type) -> bool {
    matches!(ty, Type::Path(path) if path.path.segments.last().is_some_and(|last| last.ident == "Flow"))
}
