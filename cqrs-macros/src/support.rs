//! Helpers that all the macros share: spans, the path of `cqrs-core`, registration, and token
//! manipulation.

use proc_macro_crate::{FoundCrate, crate_name};
use proc_macro2::{Group, Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote, quote_spanned};

/// Returns a span that makes errors point at `tokens`, while lints still treat the code as
/// generated.
pub(crate) fn near(tokens: &impl syn::spanned::Spanned) -> Span {
    Span::mixed_site().located_at(tokens.span())
}

/// The path of `cqrs-core`, under whatever name the user's manifest gives it.
#[derive(Clone)]
pub(crate) struct Core(String);

impl Core {
    pub(crate) fn find() -> Self {
        match crate_name("cqrs-core") {
            Ok(FoundCrate::Name(name)) => Self(name),
            Ok(FoundCrate::Itself) | Err(_) => Self("cqrs_core".to_owned()),
        }
    }

    /// Returns the crate's path with the given span.
    pub(crate) fn at(&self, span: Span) -> TokenStream {
        let name = Ident::new(&self.0, span);
        quote_spanned!(span=> ::#name)
    }

    /// Generates the code that registers `item`, a variant of `Item`, with the file and line of
    /// `name`.
    pub(crate) fn register(&self, name: &Ident, item: TokenStream) -> TokenStream {
        let line = quote_spanned!(name.span()=> ::core::line!());
        quote! {
            #self::__register!(#self::__private::Registration {
                site: #self::__private::Site { module: ::core::module_path!(), file: ::core::file!(), line: #line },
                item: #self::__private::Item::#item,
            });
        }
    }
}

impl ToTokens for Core {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        tokens.extend(self.at(Span::call_site()));
    }
}

/// Generates the expression `Some(value)` or `None`.
pub(crate) fn optional(value: Option<impl ToTokens>) -> TokenStream {
    value.map_or_else(
        || quote!(::core::option::Option::None),
        |value| quote!(::core::option::Option::Some(#value)),
    )
}

/// Lists all tokens depth first: each group is followed by the tokens inside it.
pub(crate) fn flatten(tokens: TokenStream) -> Vec<TokenTree> {
    let mut all = Vec::new();
    for token in tokens {
        all.push(token.clone());
        if let TokenTree::Group(group) = token {
            all.extend(flatten(group.stream()));
        }
    }
    all
}

/// Replaces each `Self` in `tokens` with `replacement`.
pub(crate) fn replace_self(tokens: TokenStream, replacement: &TokenStream) -> TokenStream {
    let replace = |token: TokenTree| -> TokenStream {
        match token {
            TokenTree::Ident(ident) if ident == "Self" => replacement.clone(),
            TokenTree::Group(group) => {
                let mut changed =
                    Group::new(group.delimiter(), replace_self(group.stream(), replacement));
                changed.set_span(group.span());
                changed.into_token_stream()
            }
            other => other.into(),
        }
    };
    tokens.into_iter().map(replace).collect()
}
