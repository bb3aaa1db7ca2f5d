//! From a tracing event or a panic to one line of JSON.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt;
use std::panic::PanicHookInfo;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

use super::Sink;

/// The end of the year 9999, which is as far as RFC 3339 goes.
const LAST_SECOND: Duration = Duration::from_secs(253_402_300_799);

pub(super) struct JsonLines {
    pub(super) level: Level,
    pub(super) sink: Arc<Sink>,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for JsonLines {
    fn enabled(&self, metadata: &Metadata<'_>, _: Context<'_, S>) -> bool {
        // QUIC reports on single packets, also on a stranger's. That would drown the cluster's own debug events.
        let noisy = metadata.target().starts_with("quinn") && self.level != Level::TRACE;
        *metadata.level() <= if noisy { self.level.min(Level::WARN) } else { self.level }
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level.into())
    }

    fn on_new_span(
        &self,
        attributes: &span::Attributes<'_>,
        id: &span::Id,
        context: Context<'_, S>,
    ) {
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(fields);
        }
    }

    fn on_record(&self, id: &span::Id, values: &span::Record<'_>, context: Context<'_, S>) {
        if let Some(span) = context.span(id)
            && let Some(fields) = span.extensions_mut().get_mut::<Fields>()
        {
            values.record(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = Fields::default();
        for span in context.event_scope(event).into_iter().flat_map(|scope| scope.from_root()) {
            fields.0.extend(
                span.extensions().get::<Fields>().into_iter().flat_map(|outer| outer.0.clone()),
            );
        }
        event.record(&mut fields);
        if !fields.0.contains_key("event") {
            fields.0.insert("target".into(), event.metadata().target().into());
        }
        self.sink.write(*event.metadata().level(), fields.0);
    }
}

pub(super) fn render(
    now: SystemTime,
    level: Level,
    host: Option<u32>,
    fields: Map<String, Value>,
) -> String {
    let now = now.clamp(UNIX_EPOCH, UNIX_EPOCH + LAST_SECOND);
    let mut line = Map::with_capacity(fields.len() + 4);
    line.insert("timestamp".into(), humantime::format_rfc3339_micros(now).to_string().into());
    line.insert("level".into(), level.as_str().to_ascii_lowercase().into());
    line.insert("event".into(), "library".into());
    line.extend(host.map(|host| ("host".into(), host.into())));
    line.extend(fields);
    let mut text = serde_json::to_string(&line).unwrap_or_default();
    text.push('\n');
    text
}

pub(super) fn panic_fields(panic: &PanicHookInfo<'_>) -> Map<String, Value> {
    let backtrace = Backtrace::capture();
    let fields = [
        ("event", Some("panic".to_owned())),
        ("message", panic.payload_as_str().map(str::to_owned)),
        ("location", panic.location().map(ToString::to_string)),
        ("thread", std::thread::current().name().map(str::to_owned)),
        (
            "backtrace",
            (backtrace.status() == BacktraceStatus::Captured).then(|| backtrace.to_string()),
        ),
    ];
    fields.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.into()))).collect()
}

#[derive(Default)]
struct Fields(Map<String, Value>);

impl Fields {
    fn put(&mut self, field: &Field, value: impl Into<Value>) {
        let (name, value) = match (field.name(), value.into()) {
            ("transfers", Value::String(ids)) => ("transfers", ids.split_whitespace().collect()),
            ("timestamp", value) => ("field_timestamp", value),
            ("level", value) => ("field_level", value),
            ("event", value) if !value.is_string() => ("field_event", value),
            other => other,
        };
        self.0.insert(name.to_owned(), value);
    }
}

/// 128-bit numbers are left to `record_debug`, which makes them decimal strings, as amounts are everywhere.
impl Visit for Fields {
    fn record_bool(&mut self, field: &Field, value: bool) {
        self.put(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.put(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.put(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.put(field, value);
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.put(field, value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let mut text = String::new();
        // `format!` would panic on a value whose formatting fails.
        let _ = fmt::write(&mut text, format_args!("{value:?}"));
        self.put(field, text);
    }
}
