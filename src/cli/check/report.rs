//! The output of `ttldap check`: headings, each with a list of findings.
//!
//! A finding is marked `ok`, `note` or `FAIL`. The last two come with a hint on what to do.

use std::fmt::Display;

use crate::cli::output::print;
use crate::config::Fingerprint;

/// A report that is being printed, and the number of failures in it.
///
/// Each finding is printed at once, because the next may have to wait for a silent server.
#[derive(Default)]
pub struct Report {
    failure_count: usize,
}

impl Report {
    /// Prints the name of what the next findings are about, such as a server's URL.
    pub fn heading(&self, subject: impl Display) {
        print_line(subject);
    }

    /// Reports something that works.
    pub fn pass(&self, finding: impl Display) {
        print_line(format_args!("  ok    {finding}"));
    }

    /// Reports something with which the proxy works, but could do better. It is not a failure.
    pub fn note(&self, finding: impl Display, hint: &str) {
        print_line(format_args!("  note  {finding}\n        {hint}"));
    }

    /// Reports something that does not work, which makes the command fail.
    pub fn fail(&mut self, finding: impl Display, hint: &str) {
        self.failure_count += 1;
        print_line(format_args!("  FAIL  {finding}\n        {hint}"));
    }

    /// Adds the fingerprint of a server's certificate to the finding before, if there is one.
    pub fn fingerprint(&self, fingerprint: Option<Fingerprint>) {
        if let Some(fingerprint) = fingerprint {
            print_line(format_args!("        SHA-256 fingerprint: {fingerprint}"));
        }
    }

    /// Returns how many failures have been reported.
    pub fn failure_count(&self) -> usize {
        self.failure_count
    }
}

/// Prints `text` and a line feed. An error is ignored, so that the checks decide the exit code.
fn print_line(text: impl Display) {
    let _ = print(format!("{text}\n"));
}
