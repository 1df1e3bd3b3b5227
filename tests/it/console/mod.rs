//! The console commands, run in the `shop` program.

mod consume_and_stats;
mod dispatch;
mod failed;
