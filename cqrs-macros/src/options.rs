//! Parses an attribute's options, such as `name = "x", blocking`, for all the macros. Unknown,
//! misspelt and repeated options are reported here.

use proc_macro2::{TokenStream, TokenTree};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, Ident, Lit, LitBool, LitInt, LitStr, Token, bracketed, parenthesized};

use crate::errors::Errors;

/// One option, with the parser positioned just after its name.
pub(crate) struct Setting<'a> {
    /// The known option that was written, or that the written name misspells.
    pub(crate) name: &'static str,
    pub(crate) ident: Ident,
    input: ParseStream<'a>,
}

/// Calls `each` for every option in `tokens` that matches a name in `known`. An error in one option
/// does not stop the others from being read.
pub(crate) fn read(
    tokens: TokenStream,
    attribute: &str,
    known: &[&'static str],
    errors: &mut Errors,
    mut each: impl FnMut(&Setting<'_>) -> syn::Result<()>,
) {
    let mut seen = Vec::new();
    let mut one = |input: ParseStream<'_>| -> syn::Result<()> {
        let ident = Ident::parse_any(input).map_err(|error| {
            Error::new(
                error.span(),
                format!("expected an option's name; {}", list_options(attribute, known)),
            )
        })?;
        let typed = ident.to_string();
        let Some(name) = nearest(&typed, known) else {
            return Err(Error::new(
                ident.span(),
                format!("unknown option `{typed}`; {}", list_options(attribute, known)),
            ));
        };
        // A misspelt option is applied too, so that its absence causes no second error.
        let outcome = each(&Setting { name, ident: ident.clone(), input });
        if name != typed {
            return Err(Error::new(
                ident.span(),
                format!("unknown option `{typed}`; did you mean `{name}`?"),
            ));
        }
        if seen.contains(&name) {
            return Err(Error::new(ident.span(), format!("`{name}` is given twice; keep one")));
        }
        seen.push(name);
        outcome?;
        if input.is_empty() || input.peek(Token![,]) {
            Ok(())
        } else {
            Err(input.error("expected `,` between options"))
        }
    };
    let all = |input: ParseStream<'_>| -> syn::Result<()> {
        while !input.is_empty() {
            errors.record(one(input));
            while !input.is_empty() && input.parse::<Option<Token![,]>>()?.is_none() {
                input.parse::<TokenTree>()?;
            }
        }
        Ok(())
    };
    let outcome = all.parse2(tokens);
    errors.record(outcome);
}

/// Like [`read`], for the helper attributes of a derive.
pub(crate) fn read_helpers(
    attributes: &[Attribute],
    name: &str,
    known: &[&'static str],
    errors: &mut Errors,
    mut each: impl FnMut(&Setting<'_>) -> syn::Result<()>,
) {
    for attribute in attributes.iter().filter(|attribute| attribute.path().is_ident(name)) {
        if let Some(list) = errors.record(attribute.meta.require_list()) {
            read(list.tokens.clone(), name, known, errors, &mut each);
        }
    }
}

/// Describes the options that an attribute accepts, for an error message.
fn list_options(attribute: &str, known: &[&str]) -> String {
    match known {
        [] => format!("`#[{attribute}]` takes none"),
        _ => format!("`#[{attribute}]` takes `{}`", known.join("`, `")),
    }
}

/// Returns the name in `known` that is most similar to `typed`, if any is similar enough.
pub(crate) fn nearest(typed: &str, known: &[&'static str]) -> Option<&'static str> {
    /// From 0 for nothing in common to 1 for equal names.
    const MIN_SIMILARITY: f64 = 0.65;

    let scored =
        known.iter().map(|name| (strsim::normalized_damerau_levenshtein(typed, name), *name));
    scored
        .filter(|(similarity, _)| *similarity >= MIN_SIMILARITY)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}

impl Setting<'_> {
    pub(crate) fn error(&self, message: impl std::fmt::Display) -> Error {
        Error::new(self.ident.span(), message)
    }

    /// Parses `name = value`. The error shows `example` as a valid value.
    pub(crate) fn value<T>(
        &self,
        example: &str,
        parse: impl FnOnce(ParseStream<'_>) -> syn::Result<T>,
    ) -> syn::Result<T> {
        let message = format!("write it as `{} = {example}`", self.name);
        self.input.parse::<Token![=]>().map_err(|_| self.error(&message))?;
        parse(self.input).map_err(|error| Error::new(error.span(), message))
    }

    /// Parses `name` alone, or `name = true` or `name = false`.
    pub(crate) fn flag(&self) -> syn::Result<bool> {
        if self.input.peek(Token![=]) {
            Ok(self.value("true", <LitBool as Parse>::parse)?.value)
        } else {
            Ok(true)
        }
    }

    /// Parses `name = "text"`.
    pub(crate) fn text(&self) -> syn::Result<LitStr> {
        check_name(self.value("\"..\"", <LitStr as Parse>::parse)?)
    }

    /// Parses `name = "a"` or `name = ["a", "b"]`.
    pub(crate) fn texts(&self) -> syn::Result<Vec<LitStr>> {
        let texts: Vec<LitStr> = self.value("\"..\"` or `= [\"..\", \"..\"]", |input| {
            if !input.peek(syn::token::Bracket) {
                return Ok(vec![input.parse()?]);
            }
            let list;
            bracketed!(list in input);
            Ok(Punctuated::<LitStr, Token![,]>::parse_terminated
                .parse2(list.parse()?)?
                .into_iter()
                .collect())
        })?;
        texts.into_iter().map(check_name).collect()
    }

    pub(crate) fn integer<T: TryFrom<i64>>(&self) -> syn::Result<T> {
        self.value("10", |input| {
            let literal: LitInt = input.parse()?;
            T::try_from(literal.base10_parse::<i64>()?)
                .map_err(|_| Error::new(literal.span(), "out of range"))
        })
    }

    /// Parses an integer of at least 1.
    pub(crate) fn count(&self) -> syn::Result<usize> {
        let count: u32 = self.integer()?;
        if count == 0 {
            Err(self.error(format!("`{}` must be at least 1", self.name)))
        } else {
            Ok(count as usize)
        }
    }

    /// Parses an integer or a float, and returns its digits as text.
    pub(crate) fn number(&self) -> syn::Result<String> {
        self.value("2", |input| match input.parse()? {
            Lit::Int(number) if number.suffix().is_empty() => Ok(number.base10_digits().to_owned()),
            Lit::Float(number) if number.suffix().is_empty() => {
                Ok(number.base10_digits().to_owned())
            }
            other => Err(Error::new(other.span(), "not a number")),
        })
    }

    /// Parses `name = "2s"`. The text is validated later, when the app is built.
    pub(crate) fn duration(&self) -> syn::Result<LitStr> {
        self.value("\"2s\"", <LitStr as Parse>::parse)
    }

    /// Parses `name(a, b)`.
    pub(crate) fn list<T: Parse>(&self) -> syn::Result<Vec<T>> {
        if !self.input.peek(syn::token::Paren) {
            return Err(self.error(format!("write it as `{}(..)`", self.name)));
        }
        let list;
        parenthesized!(list in self.input);
        Ok(Punctuated::<T, Token![,]>::parse_terminated
            .parse2(list.parse()?)?
            .into_iter()
            .collect())
    }
}

fn check_name(text: LitStr) -> syn::Result<LitStr> {
    let value = text.value();
    if value.trim().is_empty() || value.contains(char::is_control) {
        return Err(Error::new(text.span(), "a name cannot be empty or hold control characters"));
    }
    Ok(text)
}
