//! Validates the `cron` and `timezone` options of `#[scheduled]` at compile time, and describes the
//! expression in words.

use jiff::tz::TimeZoneDatabase;

use super::timing::CronDescription;

/// One field of a cron expression.
struct Field {
    unit: &'static str,
    /// The enclosing unit, at whose start this field's count restarts.
    within: &'static str,
    first: u32,
    last: u32,
}

const FIELDS: [Field; 6] = [
    Field { unit: "second", within: "minute", first: 0, last: 59 },
    Field { unit: "minute", within: "hour", first: 0, last: 59 },
    Field { unit: "hour", within: "day", first: 0, last: 23 },
    Field { unit: "day", within: "month", first: 1, last: 31 },
    Field { unit: "month", within: "year", first: 1, last: 12 },
    Field { unit: "weekday", within: "week", first: 0, last: 6 },
];

/// The number of fields in a classic expression, which has no seconds.
const CLASSIC_FIELD_COUNT: usize = 5;

/// The number of fields in a Quartz expression with seconds and a year.
const QUARTZ_FIELD_COUNT: usize = 7;

/// A warning suggests a list of up to this many values, and a range with a step for more.
const MAX_LISTED_VALUES: usize = 3;

/// A time zone is suggested if it takes at most one edit for this many bytes of the given name.
const BYTES_PER_TYPO: usize = 4;

const MONTHS: [&str; 12] =
    ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];

/// Iterates over the comma-separated items of an expression, each with its field.
fn items(text: &str) -> impl Iterator<Item = (&'static Field, &str)> {
    let has_seconds = text.split_whitespace().count() > CLASSIC_FIELD_COUNT;
    let fields = FIELDS[usize::from(!has_seconds)..].iter().zip(text.split_whitespace());
    fields.flat_map(|(field, text)| text.split(',').map(move |item| (field, item)))
}

/// Validates a cron expression, and returns its description and any warnings.
pub(super) fn expression(text: &str) -> Result<CronDescription, String> {
    let cron: croner::Cron = text.parse().map_err(|error: croner::CronError| {
        items(text).find_map(|(field, item)| field.correction(item)).unwrap_or_else(|| {
            format!(
                "{}; write minute, hour, day, month and weekday, as in \"0 3 * * MON-FRI\"",
                error.to_string().trim_end_matches('.')
            )
        })
    })?;
    let first = cron.find_next_occurrence(&jiff::civil::DateTime::default(), true);
    first.map_err(|_| "no date fits this; check its day and its month".to_owned())?;

    let words = cron.describe();
    let mut warnings: Vec<String> =
        items(text).filter_map(|(field, item)| field.uneven_step(item)).collect();
    let is_quartz = text.contains('?') || text.split_whitespace().count() == QUARTZ_FIELD_COUNT;
    let is_numbered = |(field, item): (&Field, &str)| {
        field.unit == "weekday"
            && item.trim_start_matches('+').starts_with(|c: char| c.is_ascii_digit())
    };
    if is_quartz && items(text).any(is_numbered) {
        warnings.push(format!(
            "weekdays count from 0 for Sunday here, and from 1 in Quartz, so `{text}` means \"{}\"; write names, such as `MON-FRI`",
            words.trim_end_matches('.')
        ));
    }
    Ok(CronDescription { words, warnings })
}

impl Field {
    /// The names of the field's values, starting at `first`. Empty if the values have no names.
    fn names(&self) -> &'static [&'static str] {
        match self.unit {
            "month" => &MONTHS,
            "weekday" => &WEEKDAYS,
            _ => &[],
        }
    }

    /// Parses a value of this field, given by name or by number.
    fn number(&self, text: &str) -> Option<u32> {
        let named = self.names().iter().position(|name| name.eq_ignore_ascii_case(text));
        named.map(|index| self.first + index as u32).or_else(|| text.parse().ok())
    }

    /// Returns an error that suggests a replacement, if `item` is syntax that only other schedulers
    /// accept.
    fn correction(&self, item: &str) -> Option<String> {
        let Self { unit, within, first, last } = self;
        if *unit == "day" && item.to_ascii_uppercase().starts_with("L-") {
            return Some(format!(
                "`{item}` is not supported; write `L` for the last day, or run on each day that it could be, as in `27-30`, and let the function return `None` on the others"
            ));
        }
        let (from, to) = item.split_once('-')?;
        let (start, end) = (self.number(from)?, self.number(to)?);
        let spelt = |number: &u32| match self.names().get((number - first) as usize) {
            Some(name) if from.parse::<u32>().is_err() => (*name).to_owned(),
            _ => number.to_string(),
        };
        (end < start && start <= *last && end >= *first).then(|| {
            format!(
                "the range `{item}` cannot wrap around the end of the {within}; write `{from}-{},{}-{to}`",
                spelt(last),
                spelt(first)
            )
        })
    }

    /// Returns a warning if `item` is a step such as `*/45` whose intervals are unequal, because
    /// the count restarts in each enclosing unit.
    fn uneven_step(&self, item: &str) -> Option<String> {
        let Self { unit, within, first, last } = self;
        let step: u32 = item.strip_prefix("*/")?.parse().ok().filter(|step| *step > 1)?;
        // Months differ in length, so no step of days is even.
        if *unit != "day" && (last - first + 1).is_multiple_of(step) {
            return None;
        }
        let values: Vec<String> =
            (*first..=*last).step_by(step as usize).map(|it| it.to_string()).collect();
        let interval = match *unit {
            "month" => String::new(),
            "weekday" => format!("`every = \"{step}d\"` for equal intervals, or "),
            _ => format!("`every = \"{step}{}\"` for equal intervals, or ", &unit[..1]),
        };
        Some(format!(
            "`{item}` starts anew each {within}, so it matches {unit} {} of every {within}, and not every {step} {unit}s; write {interval}`{}` to keep this",
            values.join(", "),
            if values.len() > MAX_LISTED_VALUES {
                format!("{first}-{last}/{step}")
            } else {
                values.join(",")
            }
        ))
    }
}

/// Validates a time zone's name against the bundled database, so that the result is the same on
/// every machine.
pub(super) fn zone(name: &str) -> Result<(), String> {
    let all = TimeZoneDatabase::bundled();
    if all.get(name).is_ok() {
        return Ok(());
    }
    let distance = |known: &String| {
        let city = known.rsplit('/').next().unwrap_or(known);
        strsim::damerau_levenshtein(name, known).min(strsim::damerau_levenshtein(name, city))
    };
    let nearest = all.available().map(|known| known.to_string()).min_by_key(distance);
    Err(match nearest.filter(|near| BYTES_PER_TYPO * distance(near) <= name.len()) {
        Some(near) => format!("unknown time zone; did you mean \"{near}\"?"),
        None => "unknown time zone; give its IANA name, such as \"Europe/Prague\"".to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use super::expression;

    #[test]
    fn an_error_says_what_to_write() {
        let cases = [
            ("0 22-2 * * *", "write `22-23,0-2`"),
            ("0 0 9 * * FRI-MON", "write `FRI-SAT,SUN-MON`"),
            ("0 9 * 11-2 *", "write `11-12,1-2`"),
            ("0 9 L-1 * *", "write `L` for the last day"),
        ];
        for (text, fix) in cases {
            let error = expression(text).err().unwrap();
            assert!(error.contains(fix), "{text}: {error}");
        }
    }

    #[test]
    fn only_what_misleads_gets_a_warning() {
        let cases = [
            ("*/15 */6 * */3 *", 0),
            ("0 0 9 ? * MON-FRI", 0),
            ("0 9 * * 1-5", 0),
            ("0 0 9 ? * FRI#2", 0),
            ("@daily", 0),
            ("0-59/7 * * * *", 0),
            ("*/45 * * * *", 1),
            ("*/90 0 */36 * * *", 2),
            ("0 0 */14 * *", 1),
            ("0 0 9 ? * 6L", 1),
        ];
        for (text, count) in cases {
            let warnings = expression(text).unwrap().warnings;
            assert_eq!(warnings.len(), count, "{text}: {warnings:?}");
        }
    }
}
