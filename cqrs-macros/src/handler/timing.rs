//! The options of `#[scheduled]` that say when it ticks: parses and checks them, and generates the
//! `Timing` value that the scheduler reads.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Error, LitStr};

#[cfg(feature = "cron")]
use super::cron;
use crate::errors::Errors;
use crate::options::{self, Setting};
use crate::support::{Core, optional};

pub(super) const OPTIONS: [&str; 4] = ["every", "cron", "timezone", "missed"];

#[derive(Default)]
pub(super) struct Timing {
    /// The interval as written, and in milliseconds.
    every: Option<(LitStr, i64)>,
    cron: Option<(LitStr, CronDescription)>,
    timezone: Option<LitStr>,
    /// The name of a variant of `cqrs_core`'s `Missed`.
    missed: Option<TokenStream>,
}

/// What a cron expression means, in words.
pub(super) struct CronDescription {
    pub(super) words: String,
    /// The ways in which the expression may not do what its author expects.
    pub(super) warnings: Vec<String>,
}

impl Timing {
    pub(super) fn set(&mut self, setting: &Setting<'_>) -> syn::Result<()> {
        match setting.name {
            "every" => self.every = Some(checked(setting.duration()?, period)?),
            "cron" => {
                let text = setting.value("\"0 3 * * *\"", |input| input.parse())?;
                self.cron = Some(checked(text, cron::expression)?);
            }
            "timezone" => self.timezone = Some(checked(setting.text()?, cron::zone)?.0),
            _ => self.missed = Some(checked(setting.text()?, missed)?.1),
        }
        Ok(())
    }

    /// Checks the combination of options. Call this only if each option is valid by itself.
    pub(super) fn check(&self, errors: &mut Errors) {
        match (&self.every, &self.cron, &self.timezone) {
            (None, None, _) => errors.add(TokenStream::new(), "say when, as in `#[scheduled(every = \"10s\")]` or `#[scheduled(cron = \"0 3 * * *\")]`"),
            (Some(_), Some((cron, _)), _) => errors.add(cron, "a schedule has `every` or `cron`; keep one"),
            (Some(_), _, Some(zone)) => errors.add(zone, "an interval is the same in every time zone; remove this, or use `cron`"),
            _ => {}
        }
    }

    /// Generates a `cqrs_core::__private::Timing`, or `None` if neither `every` nor `cron` is set.
    pub(super) fn expand(&self, core: &Core) -> Option<TokenStream> {
        let zone = self.timezone.as_ref().map_or("UTC".into(), LitStr::value);
        let (shown, id, rule) = match (&self.every, &self.cron) {
            (Some((text, millis)), _) => (
                format!("every {}", text.value().trim()),
                format!("{millis}ms"),
                quote!(every(#millis)),
            ),
            (_, Some((cron, _))) => {
                let text = cron.value();
                let id: Vec<&str> = text.split_whitespace().chain([zone.trim()]).collect();
                (
                    format!("{} in {zone}", text.trim()),
                    id.join(" ").to_lowercase(),
                    quote!(cron(#cron, #zone)),
                )
            }
            _ => return None,
        };
        let description = self.cron.as_ref().map(|(_, description)| description);
        let words = optional(description.map(|description| &description.words));
        let warnings = description.into_iter().flat_map(|description| &description.warnings);
        let missed = self.missed.clone().unwrap_or(quote!(Once));
        Some(quote!(#core::__private::Timing {
            shown: #shown,
            id: #id,
            words: #words,
            warnings: &[#(#warnings),*],
            rule: || #core::__private::#rule,
            missed: #core::__private::Missed::#missed,
        }))
    }
}

/// Runs `check` on the literal's text. An error points at the literal.
fn checked<T>(text: LitStr, check: fn(&str) -> Result<T, String>) -> syn::Result<(LitStr, T)> {
    match check(text.value().trim()) {
        Ok(value) => Ok((text, value)),
        Err(why) => Err(Error::new(text.span(), why)),
    }
}

/// Parses the value of `every` into milliseconds.
fn period(text: &str) -> Result<i64, String> {
    /// 100 years.
    const MAX_PERIOD_MS: u128 = 100 * 365 * 24 * 3_600_000;
    // To humantime a capital M is a month, which has no fixed length.
    if text.contains('M') || text.contains("mo") || text.contains(" y") || text.contains("year") {
        return Err("write units in lower case, and use `cron` for months and years".to_owned());
    }
    match humantime::parse_duration(text).map(|period| period.as_millis()) {
        Ok(millis @ 1..=MAX_PERIOD_MS) => Ok(millis as i64),
        Ok(_) => Err("a period lies between 1 ms and 100 years".to_owned()),
        Err(_) => {
            Err("write a number and a unit, such as \"10s\", \"5m\" or \"1h 30m\"".to_owned())
        }
    }
}

fn missed(text: &str) -> Result<TokenStream, String> {
    match text {
        "once" => Ok(quote!(Once)),
        "all" => Ok(quote!(All)),
        "none" => Ok(quote!(None)),
        _ => Err(match options::nearest(text, &["once", "all", "none"]) {
            Some(near) => format!("did you mean \"{near}\"?"),
            None => "say how many missed ticks to run: \"once\", \"all\" or \"none\"".to_owned(),
        }),
    }
}

/// Replaces the `cron` module when its feature is off, and tells the user to enable the feature.
#[cfg(not(feature = "cron"))]
mod cron {
    pub(super) fn expression(_: &str) -> Result<super::CronDescription, String> {
        Err("enable the `cron` feature of cqrs-core, or use `every`".to_owned())
    }

    pub(super) fn zone(_: &str) -> Result<(), String> {
        Ok(())
    }
}
