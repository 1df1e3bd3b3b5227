//! The tracing span and the metrics of one attempt.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use tracing::Span;

use crate::bus::AppInner;
use crate::codec::{self, History, Ids, header};
use crate::telemetry::{metrics, spans};
use crate::worker::fetch::leases::LeasedMessage;
use crate::worker::report::AttemptOutcome;

pub(crate) struct AttemptTelemetry {
    pub(crate) span: Span,
    /// The message's name, once it has been decoded.
    pub(crate) decoded: OnceLock<&'static str>,
    /// `None` without the `metrics` feature.
    measurement: Option<Measurement>,
}

struct Measurement {
    transport: Arc<str>,
    /// The message's name according to its headers, for when it cannot be decoded.
    name: &'static str,
    began: Instant,
    /// How long the message was ready in its queue. Known only on the first delivery.
    waited: Option<Duration>,
}

impl AttemptTelemetry {
    /// Opens the span and starts the clock. Also reads the message's ids, and generates an id if
    /// the message has none.
    pub(crate) fn start(
        app: &AppInner,
        message: &mut LeasedMessage,
        history: &History,
    ) -> (Self, Ids) {
        let had_id = metrics::ARE_ON && message.packet.header(header::ID).is_some();
        let ids = codec::read_or_assign_ids(&mut message.packet);
        if !metrics::ARE_ON && !spans::are_on() {
            return (Self { span: Span::none(), decoded: OnceLock::new(), measurement: None }, ids);
        }
        let transport = &message.queue().name;
        let packet = &message.packet;
        let name = history.name.as_deref().or(packet.header(header::TYPE)).unwrap_or_default();
        let waited = || {
            let delay: u64 = packet.header(header::DELAY).map_or(Some(0), |it| it.parse().ok())?;
            let age = UNIX_EPOCH.elapsed().ok()?.saturating_sub(ids.id.made_at()?);
            Some(age.saturating_sub(Duration::from_millis(delay)))
        };
        let measurement = metrics::ARE_ON.then(|| Measurement {
            transport: Arc::clone(transport),
            name: app.on_wire.get(name).map_or(metrics::UNKNOWN, |ty| ty.name()),
            began: Instant::now(),
            waited: (had_id && packet.header(header::HISTORY).is_none() && message.crashes == 0)
                .then(waited)
                .flatten(),
        });
        // A workflow's turn has a span of its own, in the trace of its instance.
        let span = if spans::are_on() && message.queue().settings.workflow.is_none() {
            let dsn = app.transport(transport).map_or("", |it| &it.redacted_dsn);
            spans::process(transport, dsn, packet, name, &ids, history.attempts.saturating_add(1))
        } else {
            Span::none()
        };
        (Self { span, decoded: OnceLock::new(), measurement }, ids)
    }

    /// Records the attempt's metrics.
    pub(crate) fn finish(&self, outcome: AttemptOutcome) {
        let Some(Measurement { transport, name, began, waited }) = &self.measurement else {
            return;
        };
        let name = self.decoded.get().unwrap_or(name);
        match outcome {
            AttemptOutcome::Handled => metrics::HANDLED.count(name, transport),
            AttemptOutcome::Retried => metrics::RETRIED.count(name, transport),
            AttemptOutcome::Failed => metrics::FAILED.count(name, transport),
            _ => return,
        }
        metrics::HANDLING.time(name, transport, began.elapsed());
        if let Some(waited) = waited {
            metrics::WAITING.time(name, transport, *waited);
        }
    }
}
