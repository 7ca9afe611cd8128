//! The server's log: one line for each event, as text or JSON. A separate thread writes the lines.

use std::fmt::{self, Write as _};
use std::io::{self, Write};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracing::field::Field;
use tracing::{Event, Subscriber};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::redact::Redactor;
use crate::config::{LogFormat, LogSettings};
use crate::counters::LOG_LINES_LOST;
use crate::observe::timestamp;
use crate::transport::clock;
use crate::wire::text::printable;

/// When this many lines are waiting, the log drops further lines, so that a slow reader never delays a call.
const QUEUE_LENGTH: usize = 8192;

/// The `tracing` layer that formats each event and queues the line.
struct Log {
    format: LogFormat,
    redactor: Option<Redactor>,
    queue: NonBlocking,
    /// How many of the queue's dropped lines have already been added to [`LOG_LINES_LOST`].
    dropped: AtomicUsize,
}

/// A writer to standard error, which counts each line that cannot be written.
struct CountingStderr;

/// Starts the log. Dropping the returned guard writes the lines that are still queued.
pub fn start(LogSettings { level, format, redacts }: LogSettings) -> WorkerGuard {
    let (queue, guard) = NonBlockingBuilder::default().buffered_lines_limit(QUEUE_LENGTH).finish(CountingStderr);
    let log = Log { format, redactor: redacts.then(Redactor::new), queue, dropped: 0.into() };
    tracing_subscriber::registry().with(level).with(log).init();
    guard
}

impl Log {
    /// Formats a value as one printable line, whatever a peer has put into the value, and redacts identities if
    /// configured.
    fn text_of(&self, value: &dyn fmt::Debug) -> String {
        let mut text = format!("{value:?}");
        if !text.bytes().all(|octet| (b' '..=b'~').contains(&octet)) {
            text = printable(&Vec::from_iter(text.lines().map(str::trim)).join(" ")).collect();
        }
        match &self.redactor {
            Some(redactor) => redactor.redact(&text),
            None => text,
        }
    }
}

impl<S: Subscriber> Layer<S> for Log {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Vec::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| fields.push((field.name(), self.text_of(value))));
        let (time, level) = (timestamp(clock::unix_time()), event.metadata().level());
        let mut line = match self.format {
            LogFormat::Text => format!("{time} {level:>5}"),
            LogFormat::Json => format!(r#"{{"time":"{time}","level":"{}""#, level.as_str().to_ascii_lowercase()),
        };
        for (name, value) in fields {
            // Writing to a String cannot fail.
            let _ = match (self.format, name) {
                (LogFormat::Text, "message") => write!(line, " {value}"),
                (LogFormat::Text, _) => write!(line, " {name}={value}"),
                (LogFormat::Json, _) => write!(line, r#","{name}":{}"#, serde_json::Value::from(value)),
            };
        }
        line.push_str(if self.format == LogFormat::Json { "}\n" } else { "\n" });
        let _ = self.queue.clone().write_all(line.as_bytes());
        let dropped = self.queue.error_counter().dropped_lines();
        LOG_LINES_LOST.fetch_add(dropped.saturating_sub(self.dropped.fetch_max(dropped, Relaxed)) as u64, Relaxed);
    }
}

impl Write for CountingStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if io::stderr().write_all(line).is_err() {
            LOG_LINES_LOST.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
