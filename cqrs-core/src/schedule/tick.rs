//! [`Tick`], the parameter that tells a scheduled function for which time it runs.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::bus::{Context, Inject, Injector};
use crate::message::{BoxError, OfTick};
use crate::registry::{Need, Needs};

/// The tick for which a scheduled function runs. See [`#[scheduled]`](macro@crate::scheduled) for
/// an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick(SystemTime);

impl Tick {
    /// A tick at `time`, for a test that calls the function itself.
    pub fn at(time: SystemTime) -> Self {
        Self(time)
    }

    /// When the tick was due, however late it runs.
    pub fn time(&self) -> SystemTime {
        self.0
    }
}

pub(super) fn time_of(millis: i64) -> SystemTime {
    /// The end of the year 9999, beyond which no date can be printed.
    const LATEST: i64 = 253_402_300_799_999;
    UNIX_EPOCH + Duration::from_millis(millis.clamp(0, LATEST).unsigned_abs())
}

impl Inject for Tick {
    fn needs(needs: &mut Needs) {
        Context::needs(needs);
        needs.all.push(Need::Tick);
    }

    fn inject(injector: &Injector) -> Result<Self, BoxError> {
        let context: Context = injector.get()?;
        Ok(Self(time_of(context.stamp::<OfTick>().ok_or("no schedule is running")?.at)))
    }
}
