//! Built-in commands and their handlers. Each is disabled until the app's builder allows it.
//!
//! | command | builder method | feature |
//! |---|---|---|
//! | [`Redispatch`] | `allow_redispatch` | |
//! | `RunProcess` | `allow_processes`, `allow_shell` | `process` |
//! | `RunCommand` | `allow_console_commands` | `process` |
//! | `CallWebhook` | `allow_webhooks` | `webhook` |
//!
//! These commands run inline, unless a route or a `Via` stamp queues them. A command with a result
//! returns `Some` when it runs inline, and `None` when it is queued. A command that is not allowed
//! fails as [`Unrecoverable`](crate::Unrecoverable) in the process that would have run it.

/// Implements `Command` and `Routable` for a built-in message. The derives are not used, because
/// they would register the message in every program.
macro_rules! ready_made {
    ($message:ident, $name:literal, hiding $secrets:expr, $output:ty $(, $optional:ty)?) => {
        #[diagnostic::do_not_recommend]
        impl $crate::__private::Routable for $message {
            const IS_ROUTED: bool = false;
            const WIRE: &'static $crate::__private::Wire = &$crate::__private::Wire {
                key: $crate::__private::TypeKey::of::<Self>(),
                name: $name,
                version: 1,
                aliases: &[],
                transports: &[],
                topic: None,
                groups: &[],
                serde: <Self as $crate::__private::Portable>::SERDE,
                has_result: false,
                is_workflow: false,
                unique: None,
                ordering_key: None,
                fairness_key: None,
                secrets: &$secrets,
            };
        }

        impl $crate::__private::KeepOneCommandHandlerOrMarkItDeclared for $message {
            type Output = $output;
            type Error = $crate::BoxError;
            const TYPE: &'static $crate::__private::MessageType =
                &$crate::__private::MessageType::request::<Self, $output, $crate::BoxError>(
                    $crate::MessageKind::Command,
                    $crate::__abilities!(Self),
                    None,
                    $crate::__private::Probe::<$output>::JSON,
                )$(.with_optional_output::<$optional>())?;
        }
    };
}

#[cfg(any(feature = "process", feature = "webhook"))]
mod allow;
#[cfg(feature = "process")]
mod child;
#[cfg(feature = "process")]
mod command;
#[cfg(feature = "process")]
mod process;
mod redispatch;
#[cfg(feature = "webhook")]
mod webhook;

#[cfg(feature = "process")]
pub use self::{
    child::{ProcessFailed, ProcessOutput},
    command::RunCommand,
    process::RunProcess,
};
pub use redispatch::Redispatch;
#[cfg(feature = "webhook")]
pub use webhook::{CallWebhook, WebhookResponse};

/// How many bytes are kept of each output stream of a process, or of the body of a response.
#[cfg(any(feature = "process", feature = "webhook"))]
const MAX_OUTPUT_BYTES: usize = 1024 * 1024;
