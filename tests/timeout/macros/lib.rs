//! The `test` attribute of the crate `test-timeout`.

use proc_macro::TokenStream;
use quote::quote;
use syn::{ItemFn, parse_macro_input};

/// Like `#[test]`, or on an async function like `#[tokio::test]` with its options, but with a timeout.
#[proc_macro_attribute]
pub fn test(options: TokenStream, item: TokenStream) -> TokenStream {
    let options = proc_macro2::TokenStream::from(options);
    let ItemFn { attrs, sig, block, .. } = parse_macro_input!(item);
    let (name, output) = (&sig.ident, &sig.output);

    let body = if sig.asyncness.is_some() {
        // `tokio::main` takes the options of `tokio::test`, but has another default flavor.
        let has_flavor = options.clone().into_iter().any(|token| token.to_string() == "flavor");
        let flavor = (!has_flavor).then(|| quote!(flavor = "current_thread",));
        quote! {
            #[::test_timeout::main(#flavor #options)]
            async fn __test_body() #output {
                ::test_timeout::cancel_on_timeout(::std::boxed::Box::pin(async #block)).await
            }
        }
    } else {
        quote!(fn __test_body() #output #block)
    };
    quote! {
        #[::core::prelude::v1::test]
        #(#attrs)*
        fn #name() #output {
            #body
            ::test_timeout::run(__test_body)
        }
    }
    .into()
}
