//! Jobs.

pub use crate::message::FairnessKey;
