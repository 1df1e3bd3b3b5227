//! Building an app: registration, services, configuration, and the checks and listing at start-up.

mod environment;
mod listing;
mod manual_registration;
mod services;
mod warnings;
mod wiring;
