//! TODO

#[cfg(feature = "_text")]
pub(crate) mod address;
pub(crate) mod dsn;
pub(crate) mod options;
pub(crate) mod reader;
pub(crate) mod retry;
pub(crate) mod schemes;
pub(crate) mod settings;
#[cfg(feature = "_text")]
pub(crate) mod timeouts;
pub(crate) mod units;
