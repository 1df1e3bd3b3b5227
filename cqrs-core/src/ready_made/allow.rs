//! Keeps an allow-list as a service of the app.

use std::sync::Arc;

use crate::{AppBuilder, Command, Injectable};

impl AppBuilder {
    /// Changes the list `L`. The first call for it also adds the handler that reads it.
    #[track_caller]
    pub(super) fn allow<L: Clone + Default + Send + Sync + 'static, C: Command>(
        mut self,
        change: impl FnOnce(&mut L),
        handler: impl Injectable<(C,), (Arc<L>,), Result<C::Output, C::Error>>,
    ) -> Self {
        if let Some(list) = self.provided_mut::<L>() {
            change(Arc::make_mut(list));
            return self;
        }
        let mut list = L::default();
        change(&mut list);
        self.provide(list).handle_command::<C, _, _, true>(handler)
    }
}
