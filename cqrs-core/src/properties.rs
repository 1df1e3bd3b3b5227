//! Property tests of the code that parses untrusted text: durations, sizes, rates, DSNs and
//! packets.
//!
//! The inputs are random but repeatable. Set the environment variable `SEED` to try other cases.

#![expect(unused_imports, reason = "the derives' probes are linted only inside this crate")]

use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::codec::{self, History, Limits, Packet, header};
use crate::message::{CausationChain, Envelope, Event, Payload, Stamp, Stamps};
use crate::transport::{self, TransportOptions, units};

/// Runs `check` `count` times, with one seeded generator.
fn for_each_case(count: usize, mut check: impl FnMut(&mut Rng)) {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = Rng::with_seed(seed);
    for _ in 0..count {
        check(&mut random);
    }
}

/// Joins up to `max_parts` random picks from the `|`-separated `parts`. About one pick in ten is a
/// random character instead.
fn random_text(random: &mut Rng, parts: &str, max_parts: usize) -> String {
    let parts: Vec<&str> = parts.split('|').collect();
    let mut text = String::new();
    for _ in 0..random.usize(..=max_parts) {
        match random.u8(..20) {
            0 => text.push(random.char(..)),
            1 => text.push(random.char('\0'..='\x7f')),
            _ => text.push_str(parts[random.usize(..parts.len())]),
        }
    }
    text
}

#[test]
fn a_duration_reads_back_from_each_way_to_write_it() {
    for_each_case(5000, |random| {
        let millis = random.u64(..1 << 40) >> random.u32(..40);
        let duration = Duration::from_millis(millis);
        let seconds = millis / 1000;
        assert_eq!(
            units::duration(&humantime::format_duration(duration).to_string(), units::SECONDS),
            Ok(duration)
        );
        assert_eq!(
            units::duration(&format!(" {seconds}s {}ms ", millis % 1000), units::SECONDS),
            Ok(duration)
        );
        assert_eq!(
            units::duration(&seconds.to_string(), units::SECONDS),
            Ok(Duration::from_secs(seconds))
        );
    });
}

#[test]
fn any_text_is_a_bounded_duration_size_or_rate_or_a_printable_error() {
    let mut accepted = 0;
    for_each_case(50_000, |random| {
        let text = random_text(
            random,
            "0|1|9|999999999999|18446744073709551615|.|-|e|e308|inf|NaN| |/|ms|s|m|M|h|d|y|ns|µs|G",
            6,
        );
        let outcomes = [
            units::duration(&text, units::SECONDS).map(|time| time <= units::MAX_DURATION),
            units::size(&text).map(|bytes| bytes > 0),
            units::rate(&text).map(|rate| rate.count > 0 && !rate.period.is_zero()),
        ];
        for outcome in outcomes {
            accepted += usize::from(outcome.is_ok());
            assert!(outcome.unwrap_or_else(|error| !error.contains(char::is_control)), "{text:?}");
        }
    });
    assert!(accepted > 1000);
}

fn open(dsn: &str) -> Result<transport::Endpoint, Vec<String>> {
    transport::TransportBuilder::new("async", dsn, &transport::BuildContext::default()).open()
}

#[test]
fn any_dsn_opens_or_is_refused_and_its_password_never_shows() {
    let mut opened = 0;
    for_each_case(30_000, |random| {
        let scheme = [
            "in-memory://",
            "sync://",
            "redis://",
            "",
            "in-memory:",
            "postgres://",
            "mysql://",
            "amqp://",
            "sqs://",
            "beanstalkd://",
        ][random.usize(..10)];
        let password = format!(
            "{}hunter{}",
            random_text(random, ":|/|?|&|=|#|%|%40|@", 2),
            random_text(random, ":|/|?|&|=|#|%|@", 2)
        );
        let rest = random_text(
            random,
            "/|?|&|=|%|%ff|max_retries|retry_delay|rate_limit|retry_strategy[delay]|1|5s|1/s",
            8,
        );
        let dsn = format!("{scheme}me:{password}@host{rest}");
        let shown = match open(&dsn) {
            Ok(endpoint) => {
                opened += 1;
                endpoint.redacted_dsn
            }
            Err(faults) => faults.concat(),
        };
        assert!(
            !shown.is_empty() && !shown.contains("hunter") && !shown.contains(char::is_control),
            "{dsn:?} gave {shown:?}"
        );
    });
    assert!(opened > 500);
}

#[test]
fn an_escaped_option_reads_back() {
    for_each_case(2000, |random| {
        let name = format!("q{}", random_text(random, "a|&|=|?|%|@| |+", 8));
        let retries = random.u32(..);
        let escaped =
            percent_encoding::utf8_percent_encode(&name, percent_encoding::NON_ALPHANUMERIC);
        let queue = open(&format!("in-memory://?max_retries={retries}&queue_name={escaped}"))
            .unwrap()
            .queue
            .unwrap();
        assert_eq!(
            (&queue.settings.queue_name, queue.settings.retry_policy.max_retries),
            (&name, retries)
        );
    });
}

#[cqrs_macros::as_message]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, cqrs_macros::Event)]
struct Sample {
    text: String,
    number: f64,
    inner: Vec<Sample>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize, cqrs_macros::Stamp)]
struct Label(String);

fn sample(random: &mut Rng, depth: usize) -> Sample {
    let number = Some(f64::from_bits(random.u64(..)))
        .filter(|number| number.is_finite())
        .unwrap_or_default();
    let inner = (0..random.usize(..=depth)).map(|_| sample(random, depth - 1)).collect();
    Sample { text: random_text(random, "\"|\\|[|{|]|,|ž", 10), number, inner }
}

fn encoded(message: &Sample, labels: &[String]) -> Packet {
    let ty = Sample::__derived();
    let mut stamps = Stamps::new();
    for label in labels {
        stamps.add(Label(label.clone()));
    }
    let payload = Payload::Shared(std::sync::Arc::new(message.clone()));
    let causation = CausationChain::new(ty.key, None).into();
    codec::encode(
        &Envelope::new(ty, payload, stamps, causation, (ty.kind as usize, "event")),
        Limits::default(),
        None,
        &Err,
    )
    .unwrap()
}

fn decoded(packet: &Packet) -> Result<(Payload, Stamps), crate::BusError> {
    codec::decode(
        packet,
        Sample::__derived(),
        |name| (name == "Label").then_some(Label::__DERIVED),
        Limits::default(),
    )
}

#[test]
fn an_envelope_reads_back_whole() {
    for_each_case(2000, |random| {
        let message = sample(random, 3);
        let labels =
            (0..random.usize(..4)).map(|_| random_text(random, "]|,|\"", 5)).collect::<Vec<_>>();
        let (payload, stamps) = decoded(&encoded(&message, &labels)).unwrap();
        assert_eq!(payload.as_any().downcast_ref(), Some(&message));
        assert_eq!(stamps.all::<Label>().map(|label| label.0.clone()).collect::<Vec<_>>(), labels);
    });
}

#[test]
fn a_damaged_envelope_is_read_or_refused_without_a_panic() {
    let mut refused = 0;
    for_each_case(10_000, |random| {
        let mut packet = encoded(&sample(random, 2), &["a".to_owned()]);
        let mut body = packet.body.to_vec();
        let index = random.usize(..body.len());
        match random.u8(..4) {
            0 => body.truncate(index),
            1 => body[index] = random.u8(..),
            2 => drop(body.splice(index..index, br#"{"inner":["#.repeat(random.usize(..5000)))),
            _ => {}
        }
        packet.body = body.into();
        let name = [header::ID, header::HISTORY, header::CAUSATION_ID, "X-Cqrs-Stamp-Label"]
            [random.usize(..4)];
        packet.set_header(
            name,
            random_text(
                random,
                r#"{|}|[|]|,|"a"|"attempts":|"forgiven":|"errors":|4294967295|-1"#,
                6,
            ),
        );

        let id = codec::read_or_assign_ids(&mut packet).id;
        assert_eq!(packet.header(header::ID).unwrap().parse::<crate::MessageId>().unwrap(), id);
        let mut history = History::from_packet(&packet);
        let limit = random.usize(..50);
        history.record(
            None,
            &[random_text(random, "ž|x", 99), random_text(random, "😀", 9)],
            limit,
        );
        assert!(history.errors.last().unwrap().causes.concat().len() <= limit);
        if let Err(error) = decoded(&packet) {
            refused += 1;
            assert!(!error.to_string().contains("panicked"), "{error}");
        }
    });
    assert!(refused > 1000);
}
