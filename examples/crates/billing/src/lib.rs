//! Handles the billing messages of `contracts`. Nothing here needs to be public but the service.

use std::sync::{Mutex, MutexGuard, PoisonError};

use contracts::{Charge, Charged, Declined, Revenue};
use cqrs_core::prelude::*;

/// The charges so far, in cents.
#[derive(Default)]
pub struct Ledger(Mutex<Vec<u64>>);

#[handlers]
impl Ledger {
    /// Books the charge.
    #[command_handler(declared)]
    fn charge(&self, command: Charge, events: Events) -> Result<u32, Declined> {
        if command.cents > 100_000 {
            return Err(Declined);
        }
        let mut charges = self.charges();
        charges.push(command.cents);
        let invoice = charges.len() as u32;
        events.raise(Charged { invoice });
        Ok(invoice)
    }

    /// Adds the charges up.
    #[query_handler(declared)]
    fn revenue(&self, _: Revenue) -> u64 {
        self.charges().iter().sum()
    }

    fn charges(&self) -> MutexGuard<'_, Vec<u64>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
