//! `#[transport_factory]`: registers a function that creates the transports for one DSN scheme.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::{Error, LitStr, Signature};

use crate::errors::Errors;
use crate::handler::Function;
use crate::options;
use crate::support::{Core, near};

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let scheme = parse(options, &mut errors);
    let misplaced = |_| Error::new(Span::call_site(), "`#[transport_factory]` goes on a function");
    let function = errors.record(syn::parse2(item.clone()).map_err(misplaced));
    let registration = function.and_then(|Function { signature, .. }| {
        errors.record(check(&signature))?;
        let core = Core::find();
        let name = &signature.ident;
        let scheme = scheme?;
        let factory = quote_spanned!(near(name)=> || #core::__private::Factory::new(#name));
        Some(core.register(name, quote!(Transport(#scheme, #factory))))
    });
    quote!(#[allow(clippy::unnecessary_wraps)] #item #registration #errors)
}

fn parse(tokens: TokenStream, errors: &mut Errors) -> Option<LitStr> {
    let mut scheme = None;
    options::read(tokens, "transport_factory", &["scheme"], errors, |setting| {
        scheme = Some(setting.text()?);
        Ok(())
    });
    if scheme.is_none() && errors.count() == 0 {
        errors.add(
            TokenStream::new(),
            "say which DSNs it takes, as in `#[transport_factory(scheme = \"kafka\")]`",
        );
    }
    scheme
}

fn check(signature: &Signature) -> syn::Result<()> {
    if let Some(token) = &signature.asyncness {
        return Err(Error::new_spanned(
            token,
            "a factory runs in `build()`; remove `async`, and connect on first use",
        ));
    }
    if signature.inputs.len() == 1 && signature.generics.type_params().next().is_none() {
        return Ok(());
    }
    Err(Error::new(
        signature.paren_token.span.join(),
        "a factory looks like `fn open(config: &mut TransportConfig<'_>) -> Result<MyTransport, BoxError>`",
    ))
}
