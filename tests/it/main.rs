//! All tests share this binary. Each module builds apps from its own handlers alone.

#[macro_use]
mod support;

mod by_hand;
mod cycles;
mod events;
mod handlers;
mod listing;
mod middleware;
mod processes;
mod routing;
mod services;
mod speed;
mod sqlite;
mod unit_of_work;
mod wiring;
mod worker;
