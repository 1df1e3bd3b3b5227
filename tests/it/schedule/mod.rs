//! Scheduled messages: `#[scheduled]` with an interval or a cron rule.

mod rule_changes;
mod ticks;
