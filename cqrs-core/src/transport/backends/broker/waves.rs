//! Fills a claim from a server that hands out one message per request, with many requests under way.

use super::{Broker, Pulled};
use crate::transport::Claim;

const LARGEST_WAVE: usize = 128;

/// Waves start small and grow, so that an empty queue costs one request, and large messages overshoot
/// the claim's bytes by little.
pub(crate) struct Waves<B: Broker> {
    claim: Claim,
    pulled: Vec<Pulled<B>>,
    bytes: usize,
    largest: usize,
}

impl<B: Broker> Waves<B> {
    pub(crate) fn new(claim: Claim) -> Self {
        Self { claim, pulled: Vec::new(), bytes: 0, largest: 1 }
    }

    /// How many to ask for. 0 once the claim is met.
    pub(crate) fn next(&self) -> usize {
        let fitting = self.claim.bytes.saturating_sub(self.bytes).div_ceil(self.largest);
        let missing = self.claim.messages.saturating_sub(self.pulled.len());
        (8 * self.pulled.len()).clamp(1, LARGEST_WAVE).min(fitting).min(missing)
    }

    /// Returns how many they are.
    pub(crate) fn add(&mut self, wave: Vec<Pulled<B>>) -> usize {
        for size in wave.iter().map(|one| one.packet.body.len()) {
            (self.bytes, self.largest) = (self.bytes + size, self.largest.max(size));
        }
        let count = wave.len();
        self.pulled.extend(wave);
        count
    }

    pub(crate) fn finish(self) -> Vec<Pulled<B>> {
        self.pulled
    }
}
