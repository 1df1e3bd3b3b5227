//! `#[derive(RecordsEvents)]`: exposes the `RecordedEvents` field of an entity.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Data, DeriveInput, Error, Field, Member, Type};

use crate::errors::Errors;
use crate::support::Core;

pub(crate) fn derive(item: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let Some(input) = errors.record(syn::parse2::<DeriveInput>(item)) else {
        return quote!(#errors);
    };
    // Implement the trait even after an error, so that calls of `collect` cause no further errors.
    let body = errors
        .record(field(&input))
        .map_or_else(|| quote!(::core::unreachable!()), |field| quote!(&mut self.#field));
    let core = Core::find();
    let name = &input.ident;
    let (parameters, arguments, bounds) = input.generics.split_for_impl();
    quote! {
        #[automatically_derived]
        impl #parameters #core::RecordsEvents for #name #arguments #bounds {
            fn recorded_events(&mut self) -> &mut #core::RecordedEvents {
                #body
            }
        }
        #errors
    }
}

/// Finds the struct's only field of the type `RecordedEvents`.
fn field(input: &DeriveInput) -> syn::Result<Member> {
    let missing_field = || {
        Error::new_spanned(
            &input.ident,
            "this needs a struct with a field such as `events: RecordedEvents`; add one, or implement the trait by hand",
        )
    };
    let Data::Struct(data) = &input.data else { return Err(missing_field()) };
    let mut found =
        data.fields.members().zip(&data.fields).filter(|(_, field)| is_recorded_events(field));
    match (found.next(), found.next()) {
        (Some((member, _)), None) => Ok(member),
        (_, Some((_, second))) => Err(Error::new_spanned(
            &second.ty,
            "an entity has one `RecordedEvents`; remove this one",
        )),
        (None, None) => Err(missing_field()),
    }
}

fn is_recorded_events(field: &Field) -> bool {
    let mut ty = &field.ty;
    while let Type::Group(inner) = ty {
        ty = &inner.elem;
    }
    matches!(ty, Type::Path(path) if path.path.segments.last().is_some_and(|last| last.ident == "RecordedEvents"))
}
