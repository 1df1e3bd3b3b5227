//! `#[as_message]`.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::{DeriveInput, Error, LitStr};

use crate::errors::Errors;
use crate::options;
use crate::support::Core;

#[derive(Default)]
struct Options {
    name: Option<LitStr>,
    aliases: Vec<LitStr>,
    transports: Vec<LitStr>,
    groups: Vec<LitStr>,
}

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> TokenStream {
    let mut errors: Errors = Errors::default();
    let options: Options = parse(options, &mut errors);
    let implementation: Option<TokenStream> =
        errors.keep(check(item.clone())).map(|input| implement(&input, &options));
    quote!(#item #implementation #errors)
}

fn parse(tokens: TokenStream, errors: &mut Errors) -> Options {
    let mut parsed: Options = Options::default();
    options::read(
        tokens,
        "as_message",
        &["transport", "name", "alias", "group"],
        errors,
        |setting| {
            match setting.name {
                "transport" => parsed.transports = setting.texts()?,
                "name" => parsed.name = Some(setting.text()?),
                "alias" => parsed.aliases = setting.texts()?,
                _ => parsed.groups = setting.texts()?,
            }
            Ok(())
        },
    );
    parsed
}

fn check(item: TokenStream) -> syn::Result<DeriveInput> {
    let input: DeriveInput = syn::parse2(item).map_err(|_| {
        Error::new(Span::call_site(), "`#[as_message]` goes on the message's struct or enum")
    })?;
    if input.generics.params.is_empty() {
        return Ok(input);
    }
    Err(Error::new_spanned(
        &input.generics,
        "a message for a transport cannot be generic, since a worker finds it by one name; wrap each instance in a type of its own",
    ))
}

fn implement(
    input: &DeriveInput,
    Options { name, aliases, transports, groups }: &Options,
) -> TokenStream {
    let (core, ty) = (Core::find(), &input.ident);
    let name: String = name.as_ref().map_or_else(|| ty.unraw().to_string(), LitStr::value);
    let is_routed: bool = !transports.is_empty();
    let registration: TokenStream =
        core.register(ty, quote!(Wire(<#ty as #core::__private::Routable>::WIRE)));
    quote! {
        #[automatically_derived]
        impl #core::__private::Routable for #ty {
            const IS_ROUTED: bool = #is_routed;
            const WIRE: &'static #core::__private::Wire = &#core::__private::Wire {
                key: #core::__private::TypeKey::of::<Self>(),
                name: #name,
                aliases: &[#(#aliases),*],
                transports: &[#(#transports),*],
                groups: &[#(#groups),*],
                serde: <#ty as #core::__private::Portable>::SERDE,
            };
        }
        #registration
    }
}
