//! Tests of when the randomised run's checker accepts an entry twice in one answer.

use std::time::Instant;

use super::randomised_run::checker::{Filter, Identity, Question};
use super::randomised_run::entries::{self, ENTRIES};
use super::randomised_run::history::{History, WriteKind};
use crate::support::protocol::code;
use crate::support::request::*;
use crate::support::*;

/// The entry that the tests change. It is on the first page.
const ENTRY: usize = 0;

/// A directory with the run's entries, and a paged search of it that has had its first page.
struct HalfRead {
    slapd: Slapd,
    history: History,
    reader: Client,
    question: Question,
    first_page: Answer,
}

impl HalfRead {
    fn start() -> Self {
        let slapd = Slapd::start();
        let history = History::default();
        let mut reader = slapd.admin();
        entries::add_all(&mut reader);

        let question = Question {
            filter: Filter::All,
            attributes: "*",
            who: Identity::Private,
            wants_fresh: false,
            is_paged: true,
            asked: Instant::now(),
        };
        let first_page = reader.succeed(&question.request().page(2, b""));
        Self { slapd, history, reader, question, first_page }
    }

    fn write(&self, version: u64, kind: WriteKind, request: &Request) {
        self.history.begin(ENTRY, version, kind, true);
        self.slapd.admin().succeed(request);
        self.history.end(ENTRY, version, Some(code::SUCCESS));
    }

    /// Reads the rest, and returns the pages as one answer.
    fn finish(&mut self) -> Answer {
        let rest = self.question.request().page(100, &self.first_page.cookie());
        let rest = self.reader.succeed(&rest);
        Answer(self.first_page.entries().cloned().chain(rest.0).collect())
    }

    #[track_caller]
    fn assert_refused(&self, question: Question, answer: &Answer) {
        let error = question.check(answer, &self.history).unwrap_err();
        assert!(error.starts_with("promise 3: a repeated entry"), "{error}");
    }
}

#[test]
fn the_directory_repeats_an_entry_that_is_added_again_between_pages() {
    let mut search = HalfRead::start();
    search.write(1, WriteKind::Delete, &delete(&entries::dn(ENTRY)));
    search.write(2, WriteKind::Add, &entries::add_request(ENTRY, 2));

    let answer = search.finish();
    assert_eq!(answer.entries().count(), ENTRIES + 1);
    assert_eq!(search.question.check(&answer, &search.history), Ok(true));

    search.assert_refused(Question { is_paged: false, ..search.question }, &answer);

    let mut old_copy_last = answer.clone();
    old_copy_last.0.swap(0, ENTRIES);
    search.assert_refused(search.question, &old_copy_last);

    let mut new_copy_twice = answer.clone();
    new_copy_twice.0.insert(ENTRIES, answer.0[ENTRIES].clone());
    search.assert_refused(search.question, &new_copy_twice);
}

#[test]
fn a_modify_between_pages_excuses_no_repeat() {
    let mut search = HalfRead::start();
    let modify = replace_all(&entries::dn(ENTRY), &entries::changing_values(1));
    search.write(1, WriteKind::Modify, &modify);

    let mut answer = search.finish();
    assert_eq!(search.question.check(&answer, &search.history), Ok(true));

    let started_over = search.reader.succeed(&search.question.request());
    answer.0.insert(ENTRIES, started_over.0[ENTRY].clone());
    search.assert_refused(search.question, &answer);
}
