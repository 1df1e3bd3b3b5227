//! When a schedule ticks.

use crate::registry::spec::Rule;

/// Counted from 1970, so that all workers agree and a restart shifts nothing.
#[doc(hidden)]
pub fn every(period: i64) -> Result<Rule, String> {
    Ok(Box::new(move |after| (after.div_euclid(period) + 1).checked_mul(period)))
}

/// A time of day that is named outright runs once when the clocks change. One with `*` or a step
/// follows the time that passes.
#[cfg(feature = "cron")]
#[doc(hidden)]
pub fn cron(expression: &str, zone: &str) -> Result<Rule, String> {
    use croner::parser::{CronParser, FixedTimeRule};
    use jiff::Timestamp;
    use jiff::tz::{TimeZone, TimeZoneDatabase};

    let parser = CronParser::builder().fixed_time_rule(FixedTimeRule::NoWildcard).build();
    let cron = parser.parse(expression).map_err(|error| error.to_string())?;
    // The machine's own rules come first, since they are updated without a new build.
    let zone = TimeZone::get(zone.trim())
        .or_else(|_| TimeZoneDatabase::bundled().get(zone.trim()))
        .map_err(|error| error.to_string())?;
    Ok(Box::new(move |after| {
        let after =
            Timestamp::from_second(after.div_euclid(1000)).ok()?.to_zoned_datetime(zone.clone());
        Some(cron.find_next_occurrence(&after, false).ok()?.timestamp().as_millisecond())
    }))
}

/// The last tick up to `now`, given one that is no later. It never walks through a long downtime.
pub(super) fn latest(rule: &Rule, known: i64, now: i64) -> i64 {
    let due_after = |time: i64| rule(time).filter(|tick| *tick <= now);
    let looks = (0..54).map(|power| now - (1 << power)).take_while(|from| *from > known);
    let recent = looks.filter_map(due_after).next().unwrap_or(known);
    std::iter::successors(Some(recent), |tick| due_after(*tick)).last().unwrap_or(recent)
}
