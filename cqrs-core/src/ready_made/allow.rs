//! Stores the allow-list of a built-in command as a service of the app, where the command's handler
//! reads it.

use std::sync::Arc;

use crate::{AppBuilder, Command, Injectable};

impl AppBuilder {
    /// Applies `change` to the allow-list of type `L`. The first call for each `L` also registers
    /// `handler`, which enforces the list.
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
