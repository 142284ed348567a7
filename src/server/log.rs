//! The log, on standard error.

use std::io::{self, Write};
use std::sync::Arc;

use parking_lot::RwLock;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use crate::config::{Log, LogFormat};
use crate::metrics::{Counter, LineWriter};

/// Dropping it gives the last lines a moment to be written.
pub struct Logger {
    level: reload::Handle<Targets, Registry>,
    sink: Arc<Sink>,
}

/// Takes one whole line with each write. Without a queue, it writes the line at once.
#[derive(Default)]
struct Sink(RwLock<Option<LineWriter>>);

impl Logger {
    pub fn start(log: &Log) -> Self {
        let sink = Arc::<Sink>::default();
        let (filter, level) = reload::Layer::new(own_events(log.level));
        let registry = tracing_subscriber::registry().with(filter);
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(Arc::clone(&sink))
            .with_target(false)
            .log_internal_errors(false);
        match log.format {
            LogFormat::Text => registry.with(lines).init(),
            LogFormat::Json => {
                registry.with(lines.json().flatten_event(true).with_span_list(false)).init()
            }
        }
        Self { level, sink }
    }

    /// From now on nobody waits for standard error, and `lost` counts the lines that it has no room
    /// for. This starts a thread.
    pub fn write_in_background(&self, lost: Arc<Counter>) -> io::Result<()> {
        // There is nowhere to report that standard error fails.
        *self.sink.0.write() = Some(LineWriter::start(io::stderr(), lost, drop)?);
        Ok(())
    }

    pub fn set_level(&self, level: Level) {
        self.level.reload(own_events(level)).expect("the subscriber lives as long as the process");
    }
}

impl Drop for Logger {
    fn drop(&mut self) {
        let queue = self.sink.0.write().take();
        if let Some(queue) = queue {
            queue.close();
        }
    }
}

impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match &*self.0.read() {
            Some(queue) => queue.write(line.to_vec()),
            None => io::stderr().write_all(line)?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A library might log the messages that it handles.
fn own_events(level: Level) -> Targets {
    Targets::new().with_target("ttldap", level)
}
