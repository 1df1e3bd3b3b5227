//! Scans a handler's body for the messages that it sends, for the graph in the debug listing.

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use crate::support::flatten;

const SEND_METHODS: [&str; 5] = ["dispatch", "ask", "publish", "raise", "try_raise"];

/// Finds calls such as `.dispatch(orders::Place { .. })`, and returns the capitalised names in the
/// path that starts each argument list. The app later drops the names that are not messages.
pub(crate) fn find(body: TokenStream, sends: fn(&str) -> bool) -> Vec<String> {
    let mut names = Vec::new();
    for window in flatten(body).windows(3) {
        if let [TokenTree::Punct(dot), TokenTree::Ident(method), TokenTree::Group(arguments)] =
            window
            && dot.as_char() == '.'
            && arguments.delimiter() == Delimiter::Parenthesis
            && sends(&method.to_string())
        {
            let path = arguments.stream().into_iter().take_while(|token| match token {
                TokenTree::Punct(punct) => punct.as_char() == ':',
                other => matches!(other, TokenTree::Ident(_)),
            });
            names.extend(
                path.map(|token| token.to_string())
                    .filter(|name| name.starts_with(char::is_uppercase)),
            );
        }
    }
    names.sort();
    names.dedup();
    names
}

pub(super) fn is_send_method(method: &str) -> bool {
    SEND_METHODS
        .iter()
        .filter_map(|verb| method.strip_prefix(verb))
        .any(|rest| ["", "_with", "_tracked", "_after_current"].contains(&rest))
}
