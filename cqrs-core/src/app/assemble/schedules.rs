//! Checks the app's `#[scheduled]` functions, and turns them into the schedules that workers run.

use std::sync::Arc;

use crate::app::error::Faults;
use crate::app::registration::HandlerSpec;
use crate::bus::{AppInner, Handler};
use crate::registry::Target;
use crate::schedule::Schedule;
use crate::transport::SharedState;

/// Builds the schedules. `specs` is sorted by name, and `functions` has the handler of each.
pub(super) fn assemble(
    app: &AppInner,
    specs: &[HandlerSpec],
    functions: Vec<Arc<Handler>>,
    is_test_mode: bool,
    faults: &mut Faults,
) -> Arc<[Arc<Schedule>]> {
    for pair in specs.windows(2).filter(|pair| pair[0].name == pair[1].name) {
        let text = format!(
            "this schedule and the one at {} are both called `{}`, and would take each other's ticks; give one another `name`",
            pair[0].site, pair[0].name
        );
        faults.add(pair[1].site, text);
    }
    // Test apps may share a database, and must not take each other's ticks.
    let mut shared_state = app
        .shared_state
        .clone()
        .filter(|shared_state| !app.is_for_tests() || !shared_state.does_io);
    let each = specs.iter().zip(functions).filter_map(|(spec, function)| {
        let (Some(timing), Target::Message(sends)) = (spec.options.schedule, spec.target) else {
            return None;
        };
        let rule = match (timing.rule)() {
            Ok(rule) => rule,
            Err(why) => {
                faults.add(spec.site, format!("`{}`: {why}", spec.name));
                return None;
            }
        };
        for warning in timing.warnings {
            faults.warn(spec.site, format!("`{}`: {warning}", spec.name));
        }
        let shared_state =
            shared_state.get_or_insert_with(|| SharedState::standalone(is_test_mode)).clone();
        Some(Arc::new(Schedule {
            function,
            sends,
            rule,
            rule_id: timing.id,
            missed: timing.missed,
            shared_state,
        }))
    });
    each.collect()
}
