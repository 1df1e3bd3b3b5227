//! The network timeouts that all back ends with a server share.

use std::time::Duration;

use super::reader::OptionReader;
use super::units;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A server that has not answered for this long is taken to be gone.
pub(crate) const RESPONSE_TIMEOUT: Duration = Duration::from_secs(30);

/// Takes a timeout option whose bare numbers are seconds. To Symfony, 0 means no limit; here it
/// gives `None`, and so the default.
pub(crate) fn timeout(options: &mut OptionReader, name: &'static str) -> Option<Duration> {
    options
        .take(&[name], |text| units::duration(text, units::SECONDS))
        .filter(|time| !time.is_zero())
}
