//! Stands in for `database` in a build without a SQL driver. Its types have no values, so that the
//! code which uses them needs no `cfg`, and compiles to nothing.

use std::collections::HashSet;
use std::sync::Arc;

use super::jobs::Jobs;
use super::{OutboundMessage, Participant};
use crate::message::{BusError, Interruption};
use crate::stall::Stall;
use crate::transport::{Queue, SharedState};

pub(crate) enum AppDatabase {}

pub(crate) enum Savepoint {}

macro_rules! uncallable {
    ($($(@$asyncness:ident)? fn $name:ident($($argument:ty),*) -> $output:ty;)*) => {
        $(pub(crate) $($asyncness)? fn $name(&self, $(_: $argument),*) -> $output {
            match *self {}
        })*
    };
}

impl AppDatabase {
    uncallable! {
        @async fn run_maintenance() -> ();
        @async fn monitor() -> ();
        fn is_away() -> bool;
        fn has_snapshot_isolation() -> bool;
        @async fn until_back() -> ();
        fn stalls() -> Vec<Stall>;
        @async fn close() -> ();
        fn relays_to(&Queue) -> bool;
        fn outbox_failure_store(&Queue) -> Option<&Arc<Queue>>;
        fn outbox_contents(&Queue) -> Option<&Arc<Queue>>;
        @async fn relay() -> ();
        @async fn committed_ids() -> HashSet<String>;
        @async fn outbox_len(&Queue) -> Result<u64, BusError>;
    }
}

impl Savepoint {
    pub(crate) fn outermost(database: &Arc<AppDatabase>, _: &[Arc<dyn Participant>]) -> Arc<Self> {
        match **database {}
    }

    uncallable! {
        fn nest() -> Arc<Self>;
        fn release() -> Result<(), BusError>;
        fn rollback() -> ();
        fn note_handler_error(&dyn std::any::Any) -> ();
        fn include_messages() -> ();
        fn require() -> ();
        fn includes_messages() -> bool;
        fn has_lost_race() -> bool;
        fn interruption() -> Option<Interruption>;
        fn can_take_keys(&SharedState) -> bool;
        fn has_begun() -> bool;
        @async fn write_early(&Arc<Jobs>, &mut Vec<OutboundMessage>) -> Result<(), BusError>;
        fn prepare(bool) -> Result<bool, BusError>;
        @async fn commit(&[Arc<dyn Participant>], &mut Vec<OutboundMessage>, bool) -> Result<(), BusError>;
    }
}
