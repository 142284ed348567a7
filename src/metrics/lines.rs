//! Writes a log from a thread of its own, so that a slow destination costs lines and not clients' time.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Counter;

const MAX_WAITING_LINES: usize = 16_384;
const LINES_PER_WRITE: usize = 256;
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// A bounded queue of lines. Dropping it lets its thread write the rest and end.
pub struct LineWriter {
    lines: SyncSender<Vec<u8>>,
    lost: Arc<Counter>,
    thread: JoinHandle<()>,
}

impl LineWriter {
    /// `lost` counts the lines that are not written. `report` is told of the first failure to write.
    pub fn start(
        out: impl Write + Send + 'static,
        lost: Arc<Counter>,
        report: fn(io::Error),
    ) -> io::Result<Self> {
        let ((lines, waiting), counted) = (sync_channel(MAX_WAITING_LINES), Arc::clone(&lost));
        let thread =
            thread::Builder::new().spawn(move || drain(&waiting, out, &counted, report))?;
        Ok(Self { lines, lost, thread })
    }

    /// It never waits. `line` must end in a line feed.
    pub fn write(&self, line: Vec<u8>) {
        if self.lines.try_send(line).is_err() {
            self.lost.increment();
        }
    }

    /// Gives the lines that still wait a moment to be written.
    pub fn close(self) {
        drop(self.lines);
        let deadline = Instant::now() + CLOSING_TIME;
        while !self.thread.is_finished() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

/// Writes whole lines only, since another log may share the destination.
fn drain(waiting: &Receiver<Vec<u8>>, mut out: impl Write, lost: &Counter, report: fn(io::Error)) {
    let mut report = Some(report);
    while let Ok(first) = waiting.recv() {
        let more = waiting.try_iter().take(LINES_PER_WRITE - 1);
        let lines: Vec<_> = std::iter::once(first).chain(more).collect();
        if let Err(cause) = out.write_all(&lines.concat()) {
            lost.add(lines.len() as u64);
            if let Some(report) = report.take() {
                report(cause);
            }
        }
    }
}
