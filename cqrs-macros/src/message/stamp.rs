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
    options::read_helpers(&input.attrs, "stamp", &["name", "propagate"], errors, |setting| {
        match setting.name {
            "name" => name = setting.text()?.value(),
            _ => propagates = setting.flag()?,
        }
        Ok(())
    });
    let registration = core.register(ty, quote!(Stamp(<#ty as #core::Stamp>::__DERIVED)));
    quote! {
        #[automatically_derived]
        impl #core::Stamp for #ty {
            const __DERIVED: &'static #core::__private::StampType = &#core::__private::StampType {
                key: #core::__private::TypeKey::of::<Self>(),
                name: #name,
                propagates: #propagates,
                serde: #core::__probe!(Self, SERDE),
            };
        }
        #registration
    }
}
