//! `#[derive(Stamp)]`: describes a stamp type, and registers it so that workers can decode it by
//! name.

use proc_macro2::TokenStream;
use quote::quote;
use syn::DeriveInput;
use syn::ext::IdentExt;

use crate::errors::Errors;
use crate::options;
use crate::support::Core;

pub(crate) fn derive(input: &DeriveInput, errors: &mut Errors) -> TokenStream {
    let core = Core::find();
    let ty = &input.ident;
    if !input.generics.params.is_empty() {
        errors.add(&input.generics, "a stamp cannot be generic, since a worker finds it by one name; wrap each instance in a type of its own");
        return TokenStream::new();
    }
    let mut name = ty.unraw().to_string();
    let mut propagates = false;
    let mut store = None;
    options::read_helpers(
        &input.attrs,
        "stamp",
        &["name", "propagate", "store"],
        errors,
        |setting| {
            match setting.name {
                "name" => name = setting.text()?.value(),
                "store" => store = setting.flag()?.then(|| setting.ident.clone()),
                _ => propagates = setting.flag()?,
            }
            Ok(())
        },
    );
    if let Some(option) = store.as_ref().filter(|_| !propagates) {
        errors.add(option, "only a stamp that propagates reaches the events that a handler saves; write `#[stamp(propagate, store)]`");
    }
    let is_stored = store.is_some();
    let serde = match is_stored {
        true => quote!(<#ty as #core::__private::StoredStamp>::SERDE),
        false => quote!(#core::__probe!(Self, SERDE)),
    };
    let registration = core.register(ty, quote!(Stamp(<#ty as #core::Stamp>::__DERIVED)));
    quote! {
        #[automatically_derived]
        impl #core::Stamp for #ty {
            const __DERIVED: &'static #core::__private::StampType = &#core::__private::StampType {
                key: #core::__private::TypeKey::of::<Self>(),
                name: #name,
                propagates: #propagates,
                is_stored: #is_stored,
                serde: #serde,
            };
        }
        #registration
    }
}
