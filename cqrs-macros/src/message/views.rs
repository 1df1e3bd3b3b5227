//! The casts from a message to the traits that its option `implements` names.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};

use crate::support::Core;

/// Generates a `&'static [View]`, for use where `Self` is the message.
pub(super) fn views(core: &Core, traits: &[impl ToTokens]) -> TokenStream {
    quote! {
        const {
            &[#(#core::__private::View::new::<dyn #traits>(const {
                &#core::__private::Cast(|message| ::core::option::Option::Some::<&dyn #traits>(message.downcast_ref::<Self>()?))
            })),*]
        }
    }
}
