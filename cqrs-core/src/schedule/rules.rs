//! The rules that give a schedule's ticks: a fixed period, or a cron expression.
//!
//! A [`Rule`] maps a time to the first tick after it. The code that `#[scheduled]` generates calls
//! the constructors here.

use crate::registry::spec::Rule;

/// Ticks at each multiple of `period` since 1970, so that all workers agree and a restart shifts
/// nothing.
#[doc(hidden)]
pub fn every(period: i64) -> Result<Rule, String> {
    Ok(Box::new(move |after| (after.div_euclid(period) + 1).checked_mul(period)))
}

/// Ticks by a cron expression. When daylight saving changes the clocks, a fixed time of day runs
/// exactly once, while an expression with `*` or a step follows the elapsed time.
#[cfg(feature = "cron")]
#[doc(hidden)]
pub fn cron(expression: &str, zone: &str) -> Result<Rule, String> {
    use croner::parser::{CronParser, FixedTimeRule};
    use jiff::Timestamp;
    use jiff::tz::{TimeZone, TimeZoneDatabase};

    let parser = CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).build();
    let cron = parser.parse(expression).map_err(|error| error.to_string())?;
    // Prefer the system's time zone database, since it is updated without a new build.
    let zone = TimeZone::get(zone.trim())
        .or_else(|_| TimeZoneDatabase::bundled().get(zone.trim()))
        .map_err(|error| error.to_string())?;
    Ok(Box::new(move |after| {
        let after =
            Timestamp::from_second(after.div_euclid(1000)).ok()?.to_zoned_datetime(zone.clone());
        Some(cron.find_next_occurrence(&after, false).ok()?.timestamp().as_millisecond())
    }))
}

/// The last tick up to `now`, given a `known` tick that is no later. Searches backwards in doubling
/// steps, so that a long downtime costs little.
pub(super) fn latest(rule: &Rule, known: i64, now: i64) -> i64 {
    /// The longest step is 2^53 ms, which is longer than any downtime.
    const MAX_DOUBLINGS: u32 = 54;

    let due_after = |time: i64| rule(time).filter(|tick| *tick <= now);
    let looks = (0..MAX_DOUBLINGS).map(|power| now - (1 << power)).take_while(|from| *from > known);
    let recent = looks.filter_map(due_after).next().unwrap_or(known);
    std::iter::successors(Some(recent), |tick| due_after(*tick)).last().unwrap_or(recent)
}
