//! Parses durations, sizes, rates and booleans as people type them in options.

use std::time::Duration;

use crate::message::text::{printable, suggest};
use crate::transport::RateLimit;

/// The longest duration that is accepted. Anything longer is a mistake, and would overflow the
/// clocks that it is added to.
pub(crate) const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub(crate) const MILLISECONDS: Duration = Duration::from_millis(1);
pub(crate) const SECONDS: Duration = Duration::from_secs(1);

/// Reads `250ms`, `1.5s` or `1h 30m`. A number without a unit counts in `default_unit`.
pub(crate) fn duration(text: &str, default_unit: Duration) -> Result<Duration, String> {
    let text = text.trim();
    let refuse = |hint: &str| format!("`{}` is not a duration: {hint}", printable(text));
    let example = "write a number and a unit, such as `250ms`, `2s`, `5m` or `1h`";
    let parsed = match text.parse::<f64>() {
        Ok(count) => Duration::try_from_secs_f64(count * default_unit.as_secs_f64())
            .map_err(|_| refuse(example))?,
        // To humantime a capital M is a month, which nobody who types `5M` here means.
        Err(_) if text.contains('M') => return Err(refuse("write units in lower case")),
        Err(_) => humantime::parse_duration(text).map_err(|error| match error {
            humantime::DurationError::UnknownUnit { unit, .. } if !unit.is_empty() => {
                let units =
                    ["ms", "s", "m", "h", "d", "millis", "seconds", "minutes", "hours", "days"];
                refuse(&format!("its unit is unknown; {}", suggest(&unit, units)))
            }
            _ => refuse(example),
        })?,
    };
    if parsed > MAX_DURATION { Err(refuse("it is longer than 100 years")) } else { Ok(parsed) }
}

/// Reads `4096`, `512K`, `128M` or `1.5GiB`, in powers of 1024.
pub(crate) fn size(text: &str) -> Result<usize, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) =
        lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let shift: Option<u32> = match unit {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        _ => None,
    };
    shift
        .zip(number.trim().parse::<f64>().ok())
        .map(|(shift, count)| count * f64::from(1_u32 << shift))
        .filter(|bytes| (1.0..usize::MAX as f64).contains(bytes))
        .map(|bytes| bytes as usize)
        .ok_or_else(|| {
            format!("`{}` is not a size: write `4096`, `512K`, `128M` or `1G`", printable(text))
        })
}

/// Reads `100/1m`, `5/s` or `1000/hour`.
pub(crate) fn rate(text: &str) -> Result<RateLimit, String> {
    let example = || {
        format!(
            "`{}` is not a rate: write a count and a period, such as `100/1m` or `5/s`",
            printable(text)
        )
    };
    let (count, period) = text.split_once('/').ok_or_else(example)?;
    let one = if period.trim().starts_with(char::is_alphabetic) { "1" } else { "" };
    let period = duration(&format!("{one}{}", period.trim()), SECONDS)?;
    if period < MILLISECONDS {
        return Err(example());
    }
    Ok(RateLimit { count: number(count, 1..=u32::MAX)?, period })
}

/// Reads a boolean, such as `true`, `0`, `yes` or `off`.
pub(crate) fn switch(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err(format!("`{}` is neither `true` nor `false`", printable(text))),
    }
}

pub(crate) fn number<T>(text: &str, range: std::ops::RangeInclusive<T>) -> Result<T, String>
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display,
{
    text.trim().parse().ok().filter(|value| range.contains(value)).ok_or_else(|| {
        format!("`{}` is not a number from {} to {}", printable(text), range.start(), range.end())
    })
}
