//! `#[derive(Event)]`: describes an event type, including the traits through which subscribers can
//! receive it.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, Path};

use crate::errors::Errors;
use crate::options;
use crate::support::Core;

pub(crate) fn derive(input: &DeriveInput, errors: &mut Errors) -> TokenStream {
    let core = Core::find();
    let name = &input.ident;
    let mut traits = vec![quote!(#core::Event)];
    options::read_helpers(&input.attrs, "event", &["implements"], errors, |setting| {
        traits.extend(setting.list::<Path>()?.iter().map(|path| quote!(#path)));
        Ok(())
    });

    let views = super::views::views(&core, &traits);
    let description = quote! {
        &#core::__private::MessageType::event::<Self>(
            #core::__abilities!(Self),
            #views,
        )
    };
    let generics = super::sendable(input);
    let (parameters, arguments, bounds) = generics.split_for_impl();
    let registration = input.generics.params.is_empty().then(|| {
        core.register(name, quote!(Message(<#name as #core::__private::Described>::TYPE)))
    });
    quote! {
        #[automatically_derived]
        impl #parameters #core::__private::Described for #name #arguments #bounds {
            const TYPE: &'static #core::__private::MessageType = #description;
        }
        #registration
    }
}
