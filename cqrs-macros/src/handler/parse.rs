//! The first stage of a handler attribute: parses the function's signature and the options.
//!
//! The body is kept as tokens, so a half-typed body in an editor does not break the expansion.

use proc_macro2::{Group, TokenStream};
use syn::parse::{Parse, ParseStream};
use syn::{Attribute, Error, Expr, ExprLit, Ident, Lit, LitStr, Path, Signature, Visibility};

use super::Kind;
use super::timing::{self, Timing};
use crate::errors::Errors;
use crate::options::{self, Setting};

/// A function whose body is left unparsed.
pub(crate) struct Function {
    pub(crate) attributes: Vec<Attribute>,
    pub(crate) visibility: Visibility,
    pub(crate) signature: Signature,
    pub(crate) body: Group,
}

impl Parse for Function {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        let attributes = input.call(Attribute::parse_outer)?;
        let visibility = input.parse()?;
        let signature = input.parse()?;
        match input.parse()? {
            proc_macro2::TokenTree::Group(body) => {
                Ok(Self { attributes, visibility, signature, body })
            }
            other => Err(Error::new(other.span(), "a handler needs a body")),
        }
    }
}

impl Function {
    pub(super) fn parse_item(kind: Kind, item: TokenStream) -> syn::Result<Self> {
        let is_function = item.clone().into_iter().any(|token| token.to_string() == "fn");
        syn::parse2(item).map_err(|error| match is_function {
            true => error,
            false => Error::new(
                proc_macro2::Span::call_site(),
                format!(
                    "`#[{}]` goes on a function; an `impl` block takes `#[handlers]`",
                    kind.attribute()
                ),
            ),
        })
    }

    /// Returns the first non-empty line of the function's doc comment.
    pub(crate) fn doc(&self) -> String {
        let texts =
            self.attributes.iter().filter(|attribute| attribute.path().is_ident("doc")).filter_map(
                |attribute| match &attribute.meta.require_name_value().ok()?.value {
                    Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text.value()),
                    _ => None,
                },
            );
        let all = texts.collect::<Vec<String>>().join("\n");
        all.lines()
            .map(|line| line.trim().trim_start_matches("* "))
            .find(|line| !line.is_empty())
            .unwrap_or_default()
            .to_owned()
    }
}

/// The options of all the handler attributes. Each attribute accepts a subset.
#[derive(Default)]
pub(super) struct Options {
    pub(super) declared: bool,
    pub(super) implements: Vec<Path>,
    pub(super) blocking: Option<Ident>,
    pub(super) bus: Option<LitStr>,
    pub(super) name: Option<LitStr>,
    pub(super) priority: i32,
    /// For each phase given, the name of its `Phase` variant and the literal that the user wrote.
    pub(super) phases: Vec<(&'static str, LitStr)>,
    pub(super) retry_on_conflict: Option<(usize, Ident)>,
    pub(super) timeout: Option<LitStr>,
    pub(super) projection: Option<LitStr>,
    pub(super) resets: bool,
    pub(super) timing: Timing,
    pub(super) transport: Option<LitStr>,
    pub(super) from_transport: Option<LitStr>,
    /// The retry options and their values, under the names that a DSN uses.
    pub(super) retry: Vec<(&'static str, String)>,
    pub(super) concurrency: Option<usize>,
    pub(super) batch_size: Option<usize>,
    pub(super) batch_wait: Option<LitStr>,
    /// The name of `batch_size` or `batch_wait`, if either is given. Only a batch handler may have
    /// them.
    pub(super) needs_batch: Option<Ident>,
}

impl Options {
    pub(super) fn parse(kind: Kind, tokens: TokenStream, errors: &mut Errors) -> Self {
        const RETRY_OPTIONS: [&str; 5] =
            ["max_retries", "retry_delay", "retry_multiplier", "retry_max_delay", "retry_jitter"];
        let worker_options =
            [&RETRY_OPTIONS[..], &["concurrency", "batch_size", "batch_wait"]].concat();
        let known = &match kind {
            Kind::Query => vec!["declared", "implements", "blocking", "bus", "timeout"],
            Kind::Failure => [&["name", "blocking", "timeout"][..], &RETRY_OPTIONS].concat(),
            Kind::Projection | Kind::Reset => vec!["name", "reset", "blocking"],
            Kind::Schedule => [&timing::OPTIONS[..], &["name", "blocking"]].concat(),
            Kind::Command => [
                &["declared", "implements", "blocking", "bus", "retry_on_conflict", "timeout"][..],
                &worker_options,
            ]
            .concat(),
            Kind::Event => [
                &[
                    "priority",
                    "phase",
                    "transport",
                    "from_transport",
                    "name",
                    "blocking",
                    "bus",
                    "retry_on_conflict",
                    "timeout",
                ][..],
                &worker_options,
            ]
            .concat(),
        };
        let mut parsed = Self::default();
        let before = errors.count();
        options::read(tokens, kind.attribute(), known, errors, |setting| parsed.set(setting));
        if kind == Kind::Schedule && errors.count() == before {
            parsed.timing.check(errors);
        }
        if kind == Kind::Projection {
            parsed.projection = parsed.name.take();
            if parsed.projection.is_none() && errors.count() == before {
                errors.add(TokenStream::new(), "a projection's checkpoint is stored under its name; write `#[projection(name = \"..\")]`");
            }
        }
        parsed
    }

    fn set(&mut self, setting: &Setting<'_>) -> syn::Result<()> {
        match setting.name {
            name if timing::OPTIONS.contains(&name) => self.timing.set(setting)?,
            "declared" => self.declared = setting.flag()?,
            "implements" => self.implements = setting.list()?,
            "blocking" => self.blocking = setting.flag()?.then(|| setting.ident.clone()),
            "bus" => self.bus = Some(setting.text()?),
            "name" => self.name = Some(setting.text()?),
            "priority" => self.priority = setting.integer()?,
            "phase" => self.phases = phases(setting)?,
            "reset" => self.resets = setting.flag()?,
            "retry_on_conflict" => {
                self.retry_on_conflict = Some((setting.count()?, setting.ident.clone()))
            }
            "timeout" => self.timeout = Some(setting.duration()?),
            "transport" => self.transport = Some(setting.text()?),
            "from_transport" => self.from_transport = Some(setting.text()?),
            "concurrency" => self.concurrency = Some(setting.count()?),
            "batch_size" => self.batch_size = Some(setting.count()?),
            "batch_wait" => self.batch_wait = Some(setting.duration()?),
            "retry_delay" | "retry_max_delay" => {
                self.retry.push((setting.name, setting.duration()?.value()))
            }
            _ => self.retry.push((setting.name, setting.number()?)),
        }
        if setting.name.starts_with("batch_") {
            self.needs_batch = Some(setting.ident.clone());
        }
        Ok(())
    }
}

fn phases(setting: &Setting<'_>) -> syn::Result<Vec<(&'static str, LitStr)>> {
    let all: Vec<(&str, LitStr)> =
        setting.texts()?.into_iter().map(phase).collect::<syn::Result<_>>()?;
    match all
        .iter()
        .enumerate()
        .find(|(index, own)| all[..*index].iter().any(|other| other.0 == own.0))
    {
        Some((_, (_, again))) => {
            Err(Error::new(again.span(), "this phase is named twice; keep one"))
        }
        None if all.is_empty() => Err(setting.error("name at least one phase, or remove `phase`")),
        None => Ok(all),
    }
}

fn phase(text: LitStr) -> syn::Result<(&'static str, LitStr)> {
    const PHASES: [&str; 3] = ["before_save", "before_commit", "after_commit"];
    match text.value().as_str() {
        "before_save" => Ok(("BeforeSave", text)),
        "before_commit" => Ok(("BeforeCommit", text)),
        "after_commit" => Ok(("AfterCommit", text)),
        other => {
            let hint = match options::nearest(other, &PHASES) {
                Some(phase) => format!("did you mean \"{phase}\"?"),
                None => format!("choose \"{}\"", PHASES.join("\", \"")),
            };
            Err(Error::new(text.span(), format!("unknown phase; {hint}")))
        }
    }
}
