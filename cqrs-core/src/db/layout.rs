//! The columns of each kind of table. They are stored data.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    /// A table of queues, or the outbox. The SQL transport's `row_state` lists the values of
    /// `state`.
    Messages,
    /// Symfony Messenger's table. It is not ours, so no format is recorded for it.
    Symfony,
    /// Shared state.
    Shared,
    Inbox,
    Events,
    EventStamps,
    Snapshots,
    Projections,
    JobRecords,
    JobKeys,
    JobGroups,
    WorkflowInstances,
    WorkflowHistory,
    WorkflowMail,
    Topics,
    TopicEvents,
    TopicSubscriptions,
}

impl Layout {
    pub(super) fn column_names(self) -> impl Iterator<Item = &'static str> {
        let first_words = self.columns().0.iter().filter_map(|column| column.split(' ').next());
        // The definitions end with the constraints, which are in capitals.
        first_words.filter(|word| word.starts_with(char::is_lowercase))
    }

    /// The suffix of the name, and the columns, of each index that is not unique.
    pub(super) fn indexes(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let unread =
            if self == Self::WorkflowMail { "instance, state, kind, stored_at, name" } else { "" };
        [("due", self.columns().1), ("unread", unread)].into_iter().filter(|(_, it)| !it.is_empty())
    }

    /// The column definitions, and the columns of the table's first index, which are empty if it has
    /// none.
    pub(crate) fn columns(self) -> (&'static [&'static str], &'static str) {
        match self {
            Self::Messages => (
                &[
                    "id @serial",
                    "queue @name NOT NULL",
                    "state BIGINT NOT NULL DEFAULT 0",
                    "due_at BIGINT NOT NULL DEFAULT 0",
                    "lease BIGINT NOT NULL DEFAULT 0",
                    "leased_until BIGINT NOT NULL DEFAULT 0",
                    "crashes BIGINT NOT NULL DEFAULT 0",
                    "turn BIGINT",
                    "headers @text NOT NULL",
                    "body @bytes NOT NULL",
                ],
                "queue, state, due_at, id",
            ),
            // `symfony_table` defines it.
            Self::Symfony => (&[], ""),
            Self::Shared => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "owner @text NOT NULL",
                    "amount BIGINT NOT NULL",
                    "expires_at BIGINT NOT NULL",
                ],
                "expires_at",
            ),
            Self::Inbox => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "message_id @name NOT NULL",
                    "transport @text NOT NULL",
                    "handler @text NOT NULL",
                    "expires_at BIGINT NOT NULL",
                ],
                "expires_at",
            ),

            Self::Events => (
                &[
                    "id @serial",
                    "position BIGINT NOT NULL DEFAULT 0",
                    "aggregate @name NOT NULL",
                    "stream_id @name NOT NULL",
                    "version BIGINT NOT NULL",
                    "name @text NOT NULL",
                    "schema_version BIGINT NOT NULL DEFAULT 1",
                    "recorded_at BIGINT NOT NULL DEFAULT 0",
                    "message_id @name NOT NULL DEFAULT ''",
                    "correlation_id @name NOT NULL DEFAULT ''",
                    "causation_id @name NOT NULL DEFAULT ''",
                    "payload @text NOT NULL",
                    "UNIQUE (aggregate, stream_id, version)",
                ],
                "position, id",
            ),
            Self::EventStamps => {
                (&["message_id @name NOT NULL PRIMARY KEY", "stamps @text NOT NULL"], "")
            }
            Self::Snapshots => (
                &[
                    "aggregate @name NOT NULL",
                    "stream_id @name NOT NULL",
                    "version BIGINT NOT NULL",
                    "seal BIGINT NOT NULL",
                    "state @bytes NOT NULL",
                    "PRIMARY KEY (aggregate, stream_id)",
                ],
                "",
            ),
            Self::JobRecords => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "message @text NOT NULL",
                    "details @text NOT NULL",
                    "state BIGINT NOT NULL",
                    "outcome @text NOT NULL",
                    "created_at BIGINT NOT NULL",
                    "due_at BIGINT NOT NULL",
                    "ended_at BIGINT NOT NULL",
                    "expires_at BIGINT NOT NULL",
                ],
                "expires_at",
            ),
            Self::JobKeys => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "holder @name NOT NULL",
                    "overdue @name NOT NULL",
                    "overdue_at BIGINT NOT NULL",
                    "due_at BIGINT NOT NULL",
                    "expires_at BIGINT NOT NULL",
                ],
                "expires_at",
            ),
            Self::JobGroups => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "size BIGINT NOT NULL",
                    "outcome @text NOT NULL",
                    "destination @text NOT NULL",
                    "delay BIGINT NOT NULL",
                    "headers @text NOT NULL",
                    "body @bytes NOT NULL",
                    "due_at BIGINT NOT NULL",
                    "ended_at BIGINT NOT NULL",
                    "expires_at BIGINT NOT NULL",
                ],
                "expires_at, name",
            ),
            Self::WorkflowInstances => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "workflow @name NOT NULL",
                    "label @text NOT NULL",
                    "run @name NOT NULL",
                    "state BIGINT NOT NULL",
                    "cancelled BIGINT NOT NULL",
                    "reason @text NOT NULL",
                    "parked_by @name NOT NULL",
                    "dropped_events BIGINT NOT NULL",
                    "length BIGINT NOT NULL",
                    "created_at BIGINT NOT NULL",
                    "ended_at BIGINT NOT NULL",
                    "expires_at BIGINT NOT NULL",
                ],
                "state, expires_at, name",
            ),
            Self::WorkflowHistory => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "saved_at BIGINT NOT NULL",
                    "entries @text NOT NULL",
                ],
                "",
            ),
            Self::WorkflowMail => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "instance @name NOT NULL",
                    "workflow @name NOT NULL",
                    "kind @name NOT NULL",
                    "state BIGINT NOT NULL",
                    "body @text NOT NULL",
                    "stored_at BIGINT NOT NULL",
                    "expires_at BIGINT NOT NULL",
                ],
                "expires_at",
            ),
            Self::Topics => (
                &[
                    "id @serial",
                    "name @name NOT NULL",
                    "position BIGINT NOT NULL DEFAULT 0",
                    "token BIGINT NOT NULL DEFAULT 0",
                    "retention BIGINT",
                    "UNIQUE (name)",
                ],
                "",
            ),
            Self::TopicEvents => (
                &[
                    "topic @name NOT NULL",
                    "position BIGINT NOT NULL",
                    "stored_at BIGINT NOT NULL",
                    "due_at BIGINT NOT NULL",
                    "headers @text NOT NULL",
                    "body @bytes NOT NULL",
                    "PRIMARY KEY (topic, position)",
                ],
                "",
            ),
            Self::TopicSubscriptions => (
                &[
                    "topic @name NOT NULL",
                    "service @name NOT NULL",
                    "position BIGINT NOT NULL",
                    "PRIMARY KEY (topic, service)",
                ],
                "",
            ),
            Self::Projections => (
                &[
                    "name @name NOT NULL PRIMARY KEY",
                    "position BIGINT NOT NULL DEFAULT 0",
                    "failures BIGINT NOT NULL DEFAULT 0",
                    "error @text NOT NULL",
                ],
                "",
            ),
        }
    }
}
