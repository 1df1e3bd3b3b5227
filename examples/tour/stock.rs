//! What is on the shelves.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use cqrs_core::prelude::*;

#[derive(Debug, thiserror::Error)]
#[error("only {left} of {sku} left")]
pub struct OutOfStock {
    sku: String,
    left: u32,
}

/// Nobody subscribes to this yet, and the listing says so.
#[derive(Event)]
pub struct SoldOut;

pub struct Stock(Mutex<HashMap<String, u32>>);

impl Stock {
    pub fn with(sku: &str, quantity: u32) -> Self {
        Self(Mutex::new(HashMap::from([(sku.to_owned(), quantity)])))
    }

    pub fn reserve(&self, sku: &str, quantity: u32, events: &Events) -> Result<(), OutOfStock> {
        let mut shelves = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let left = shelves.entry(sku.to_owned()).or_default();
        *left = left
            .checked_sub(quantity)
            .ok_or_else(|| OutOfStock { sku: sku.to_owned(), left: *left })?;
        if *left == 0 {
            events.raise(SoldOut);
        }
        Ok(())
    }
}
