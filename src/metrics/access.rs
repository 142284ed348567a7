//! The access log: one line for each operation.

use std::fmt::Write as _;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::RwLock;
use serde_json::Value;
use tracing::warn;

use super::{Counter, LineWriter};
use crate::config::{Destination, Log, LogFormat};

/// One line's names and values, in order. Nulls are left out.
pub type Fields = Vec<(&'static str, Value)>;

#[derive(Default)]
pub struct AccessLog {
    is_on: AtomicBool,
    writer: RwLock<Option<Writer>>,
    pub lost_lines: Arc<Counter>,
}

struct Writer {
    format: LogFormat,
    lines: LineWriter,
}

impl AccessLog {
    /// Opens the destination anew. After an error, the old one stays.
    pub fn reopen(&self, log: &Log) -> io::Result<()> {
        let start = |destination| {
            let report = |cause| warn!(%cause, "cannot write the access log");
            let lines =
                LineWriter::start(open(destination)?, Arc::clone(&self.lost_lines), report)?;
            io::Result::Ok(Writer { format: log.access_format.unwrap_or(log.format), lines })
        };
        *self.writer.write() = log.access.as_ref().map(start).transpose()?;
        self.is_on.store(log.access.is_some(), Ordering::Relaxed);
        Ok(())
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    pub fn write(&self, fields: Fields) {
        if let Some(writer) = &*self.writer.read() {
            writer.lines.write(line(writer.format, fields).into_bytes());
        }
    }

    /// Gives the lines that still wait a moment to be written.
    pub fn close(&self) {
        let writer = self.writer.write().take();
        if let Some(writer) = writer {
            writer.lines.close();
        }
    }
}

fn open(destination: &Destination) -> io::Result<Box<dyn Write + Send>> {
    let Destination::File(path) = destination else { return Ok(Box::new(io::stderr())) };
    match OpenOptions::new().append(true).create(true).mode(0o640).open(path) {
        Ok(file) => Ok(Box::new(file)),
        Err(cause) => Err(io::Error::other(format!("log.access, {}: {cause}", path.display()))),
    }
}

fn line(format: LogFormat, fields: Fields) -> String {
    let time = humantime::format_rfc3339_micros(SystemTime::now());
    let (mut line, end) = match format {
        LogFormat::Text => (time.to_string(), "\n"),
        LogFormat::Json => (format!("{{\"timestamp\":\"{time}\""), "}\n"),
    };
    for (name, value) in fields {
        let _ = match (format, value) {
            (_, Value::Null) => Ok(()),
            (LogFormat::Json, value) => write!(line, ",\"{name}\":{value}"),
            (LogFormat::Text, Value::String(text)) => write!(line, " {name}={text:?}"),
            (LogFormat::Text, value) => write!(line, " {name}={value}"),
        };
    }
    line + end
}
