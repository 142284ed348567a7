//! One run: makes the writes, and after each compares the proxy's answers with the directory's.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::answers::{is_same, is_same_but_for_spelling_of_groups, readable};
use super::directory::Subtree;
use super::indexes;
use super::random_writes;
use super::reader::Reader;
use super::script::{self, Case, Dependent};
use super::searches::{self, Search};
use super::vocabulary::Picker;
use super::write::Write;
use crate::catch_up::during_a_break_of;
use crate::interop::{Kind, log_in};
use crate::support::protocol::code;
use crate::support::{Answer, Client, Proxy, Tap, eventually, from_environment, sleep_ms};

/// The least share of the lookups after writes that must be hits.
const MIN_HIT_SHARE: f64 = 0.5;
/// The least share of the random searches whose answers must have changed during a run.
const MIN_CHANGED_SHARE: f64 = 0.3;
/// The same for the lookups in indexes, each of which concerns one entry.
const MIN_CHANGED_LOOKUPS: f64 = 0.2;
/// The least share of the random writes that the directory must accept.
const MIN_ACCEPTED_SHARE: f64 = 0.5;

/// How long an answer may stay wrong where the proxy learns of a change only after its result.
const MAX_DELAY: Duration = Duration::from_secs(8);

/// How many random writes happen during one break of the feed, and how many between two breaks.
const WRITES_PER_BREAK: usize = 5;

/// The way in which writes reach the directory.
#[derive(Clone, Copy)]
pub enum Route<'a> {
    /// Through the first proxy, which must be right at once. Other replicas may take a moment.
    ThroughProxy,
    /// Directly. The proxy has a watch, and may take a moment.
    Direct,
    /// Directly, and mostly several at a time while this tap keeps the watch from its feed. The
    /// proxy must be right as soon as it says that it follows the feed again.
    DirectDuringBreaks(&'a Tap),
}

/// The state of one run.
pub struct Checker<'a> {
    subtree: &'a Subtree,
    proxies: &'a [&'a Proxy],
    route: Route<'a>,
    seed: u64,
    picker: Picker,
    /// Each public identity, with the searches of the current part of the run.
    readers: Vec<Reader>,
    /// The administrator's connection to the directory.
    admin: Client,
    /// The administrator's connection for writes, which goes where `route` says.
    writer: Client,
    /// How many writes have been made.
    writes: usize,
    /// The descriptions of the writes since the last comparison.
    recent_writes: Vec<String>,
    /// Whether the directory may still be repairing references after the last write.
    is_repairing: bool,
}

impl<'a> Checker<'a> {
    /// Connects the administrator.
    pub fn new(subtree: &'a Subtree, proxies: &'a [&'a Proxy], route: Route<'a>) -> Self {
        let seed = from_environment("LIVING_SEED", 1);
        let write_port = match route {
            Route::ThroughProxy => proxies[0].port,
            Route::Direct | Route::DirectDuringBreaks(_) => subtree.port,
        };
        Self {
            subtree,
            proxies,
            route,
            seed,
            picker: Picker { kind: subtree.kind, rng: Rng::with_seed(seed) },
            readers: Vec::new(),
            admin: log_in(subtree.port, &subtree.admin),
            writer: log_in(write_port, &subtree.admin),
            writes: 0,
            recent_writes: Vec::new(),
            is_repairing: false,
        }
    }

    /// Runs the script, and then this many random writes unless `LIVING_WRITES` says otherwise.
    pub fn run(mut self, random_writes: usize) {
        self.run_script();
        self.run_random_part(from_environment("LIVING_WRITES", random_writes));
    }

    /// Makes this many random writes unless `LIVING_WRITES` says otherwise, and compares lookups in
    /// the indexes: at once, and again when the tables have been brought up to date.
    pub fn run_on_indexes(mut self, random_writes: usize) {
        const LOOKUPS_EACH: usize = 70;
        self.start_readers(|picker| indexes::lookups(picker, LOOKUPS_EACH));

        let count = from_environment("LIVING_WRITES", random_writes);
        let all_hits =
            |checker: &Self| checker.proxies.iter().map(|it| indexes::hits(it)).sum::<u64>();
        let mut hits = 0;
        let mut rounds = 0;
        while self.writes < count {
            let is_break = matches!(self.route, Route::DirectDuringBreaks(_));
            self.make_random_writes(if is_break { WRITES_PER_BREAK } else { 1 });
            self.await_indexes();

            let before = all_hits(&self);
            self.compare(&[], !matches!(self.route, Route::ThroughProxy));
            hits += all_hits(&self) - before;
            rounds += 1;
        }

        let lookups = LOOKUPS_EACH * self.readers.len();
        let hit_share = hits as f64 / (rounds * lookups * self.proxies.len()) as f64;
        let changed_share = self.searches_changed() as f64 / lookups as f64;
        let summary = format!(
            "seed {}, {count} random writes: {changed_share:.2} of the lookups changed, and an \
             index answered {hit_share:.2} of them",
            self.seed
        );
        println!("{summary}");
        assert!(changed_share >= MIN_CHANGED_LOOKUPS, "too few lookups changed: {summary}");
        assert!(hit_share >= MIN_HIT_SHARE, "too few lookups were hits: {summary}");
    }

    /// Waits until each index of each reader answers on each proxy.
    fn await_indexes(&mut self) {
        for (number, proxy) in self.proxies.iter().enumerate() {
            eventually("the indexes are loaded", || {
                let mut expected = indexes::hits(proxy);
                for reader in &mut self.readers {
                    for sentinel in indexes::sentinels() {
                        reader.ask_proxy(number, &sentinel);
                        expected += 1;
                    }
                }
                indexes::hits(proxy) == expected
            });
        }
    }

    /// Makes the writes of the script. Every reader asks all of its searches.
    fn run_script(&mut self) {
        let stages = script::stages(self.subtree.kind);
        let mut searches = Vec::new();
        for (_, search) in stages.iter().flatten().flat_map(|case| &case.dependents) {
            if !searches.contains(search) {
                searches.push(search.clone());
            }
        }
        self.start_readers(|_| searches.clone());

        self.run_cases(&[script::warm_up()], None);
        for stage in stages {
            match self.route {
                Route::DirectDuringBreaks(tap) => self.run_cases(&stage, Some(tap)),
                _ => stage.chunks(1).for_each(|case| self.run_cases(case, None)),
            }
        }
    }

    /// Makes `count` random writes, and checks that they have put the proxy to the test. Each
    /// reader has random searches of its own.
    fn run_random_part(&mut self, count: usize) {
        // Samba takes several times as long for a search.
        let searches = if self.subtree.kind == Kind::Samba { 240 } else { 390 };
        let searches_each = searches / self.subtree.readers.len();
        self.start_readers(|picker| searches::generate(picker, searches_each));

        let not_hit_before = self.lookups_not_hit();
        let (accepted, comparisons) = self.make_random_writes(count);
        let not_hit = self.lookups_not_hit() - not_hit_before;

        // Asking again for an answer that is awaited does not count as a further lookup.
        let lookups = comparisons * searches * self.proxies.len();
        let hit_share = 1.0 - not_hit as f64 / lookups as f64;
        let changed_share = self.searches_changed() as f64 / searches as f64;
        let accepted_share = accepted as f64 / count as f64;

        let summary = format!(
            "seed {}, {count} random writes: {accepted_share:.2} of them were accepted, \
             {changed_share:.2} of the searches changed, {hit_share:.2} of the lookups hit",
            self.seed
        );
        println!("{summary}");
        assert!(accepted_share >= MIN_ACCEPTED_SHARE, "too many writes were refused: {summary}");
        assert!(changed_share >= MIN_CHANGED_SHARE, "too few searches changed: {summary}");
        assert!(hit_share >= MIN_HIT_SHARE, "too few lookups were hits: {summary}");
    }

    /// Replaces the readers with ones that have other searches, and fills the cache.
    fn start_readers(&mut self, mut make_searches: impl FnMut(&mut Picker) -> Vec<Search>) {
        self.readers.clear();
        for login in &self.subtree.readers {
            let searches = make_searches(&mut self.picker);
            self.readers.push(Reader::new(login, self.subtree, self.proxies, searches));
        }
        self.compare(&[], false);
    }

    /// Makes the writes of `cases`, during a break of the feed if there is a tap, and compares.
    fn run_cases(&mut self, cases: &[Case], tap: Option<&Tap>) {
        let dependents: Vec<_> = cases.iter().flat_map(|case| case.dependents.clone()).collect();
        self.await_cached(&dependents);

        self.write_and_compare(tap, &dependents, |checker| {
            for Case { write, .. } in cases {
                let answer = checker.write(write);
                assert_eq!(answer.code(), code::SUCCESS, "{}: {answer:?}", write.description);
            }
        });
    }

    /// Makes `count` random writes. Returns how many the directory accepted, and how many
    /// comparisons there were.
    fn make_random_writes(&mut self, count: usize) -> (usize, usize) {
        let mut made = 0;
        let mut accepted = 0;
        let mut comparisons = 0;
        while made < count {
            let is_break_due = (made / WRITES_PER_BREAK).is_multiple_of(2);
            let (tap, batch) = match self.route {
                Route::DirectDuringBreaks(tap) if is_break_due => {
                    (Some(tap), WRITES_PER_BREAK.min(count - made))
                }
                _ => (None, 1),
            };

            self.write_and_compare(tap, &[], |checker| {
                for _ in 0..batch {
                    checker.await_repairs();
                    let write = random_writes::next(&mut checker.picker, &mut checker.admin);
                    accepted += usize::from(checker.write(&write).code() == code::SUCCESS);
                }
            });
            made += batch;
            comparisons += 1;
        }
        (accepted, comparisons)
    }

    /// Runs `make_writes`, during a break of the feed if there is a tap, and compares.
    fn write_and_compare(
        &mut self,
        tap: Option<&Tap>,
        dependents: &[Dependent],
        make_writes: impl FnOnce(&mut Self),
    ) {
        let Some(tap) = tap else {
            make_writes(self);
            return self.compare(dependents, !matches!(self.route, Route::ThroughProxy));
        };

        during_a_break_of(self.proxies[0], tap, || {
            make_writes(self);
            self.await_repairs();
        });
        self.compare(dependents, false);
    }

    /// Sends one write, once the directory has finished with the one before.
    fn write(&mut self, write: &Write) -> Answer {
        self.await_repairs();
        let removed_dn = write.removed_dn.as_ref();
        let is_late = removed_dn.is_some_and(|dn| self.subtree.repairs_late(&mut self.admin, dn));

        let answer = self.writer.ask(&write.request);
        self.is_repairing = is_late && answer.code() == code::SUCCESS;
        self.writes += 1;
        let line = format!("write {}: {} => {}", self.writes, write.description, answer.code());
        self.recent_writes.push(line);
        answer
    }

    fn await_repairs(&mut self) {
        if std::mem::take(&mut self.is_repairing) {
            self.subtree.await_repairs(&mut self.admin);
        }
    }

    /// Compares every search of every reader on every proxy with the directory, and checks that the
    /// answers of `dependents` have changed. With `may_lag`, the first proxy too may take a moment.
    fn compare(&mut self, dependents: &[Dependent], may_lag: bool) {
        // The proxies are asked first, so that their fetches race with the feed and with repairs.
        let proxied: Vec<_> = self.readers.iter_mut().map(Reader::ask_proxies).collect();
        let was_repairing = self.is_repairing;
        self.await_repairs();

        let changed: Vec<_> = self.readers.iter_mut().flat_map(Reader::ask_directory).collect();
        for (_, search) in dependents {
            assert!(changed.contains(search), "{:?} did not change {search}", self.recent_writes);
        }

        let is_right = match (self.route, self.subtree.kind) {
            (Route::Direct | Route::DirectDuringBreaks(_), Kind::OpenLdap) => {
                is_same_but_for_spelling_of_groups
            }
            _ => is_same,
        };
        let deadline = Instant::now() + MAX_DELAY;
        for mut lookup in self.wrong_lookups(proxied) {
            let reader = &mut self.readers[lookup.reader];
            let search = &reader.searches[lookup.search].clone();
            let may_lag =
                may_lag || lookup.proxy > 0 || (was_repairing && search.can_show_repairs());

            while may_lag && Instant::now() < deadline {
                lookup.answer = reader.ask_proxy(lookup.proxy, search);
                if is_right(&lookup.answer, &reader.expected[lookup.search]) {
                    break;
                }
                sleep_ms(2);
            }
            if !is_right(&lookup.answer, &reader.expected[lookup.search]) {
                self.fail(&lookup, dependents);
            }
        }
        self.recent_writes.clear();
    }

    /// Picks the answers that differ from the directory's, out of those by reader and by proxy.
    fn wrong_lookups(&self, proxied: Vec<Vec<Vec<Answer>>>) -> Vec<Lookup> {
        let mut wrong = Vec::new();
        for (reader, answers_by_proxy) in proxied.into_iter().enumerate() {
            for (proxy, answers) in answers_by_proxy.into_iter().enumerate() {
                for (search, answer) in answers.into_iter().enumerate() {
                    if !is_same(&answer, &self.readers[reader].expected[search]) {
                        wrong.push(Lookup { reader, proxy, search, answer });
                    }
                }
            }
        }
        wrong
    }

    /// Fails the test for a wrong answer.
    fn fail(&self, lookup: &Lookup, dependents: &[Dependent]) -> ! {
        let reader = &self.readers[lookup.reader];
        let search = &reader.searches[lookup.search];
        let cause = match dependents.iter().find(|(_, dependent)| dependent == search) {
            Some((dependency, _)) => format!("it depends on {dependency}"),
            None => "it differs from the directory's".into(),
        };
        panic!(
            "wrong answer: {cause} (seed {}, {:?}, proxy {}, reader {:?})\n\
             {}\nsearch: {search}\nthe proxy:\n{}\nthe directory:\n{}",
            self.seed,
            self.subtree.kind,
            lookup.proxy,
            reader.login[0],
            self.recent_writes.join("\n"),
            readable(&lookup.answer),
            readable(&reader.expected[lookup.search]),
        );
    }

    /// Asks these searches until all of them are hits, so that a case surely meets a copy.
    fn await_cached(&mut self, dependents: &[Dependent]) {
        eventually("the searches of the script are hits", || {
            let before = self.lookups_not_hit();
            for reader in &mut self.readers {
                for proxy in 0..self.proxies.len() {
                    for (_, search) in dependents {
                        reader.ask_proxy(proxy, search);
                    }
                }
            }
            self.lookups_not_hit() == before
        });
    }

    /// Returns how many of the readers' searches have had their answers changed so far.
    fn searches_changed(&self) -> usize {
        self.readers.iter().flat_map(|reader| &reader.has_changed).filter(|&&it| it).count()
    }

    /// Returns how many searches and compares the proxies have counted as anything but a hit.
    fn lookups_not_hit(&self) -> u64 {
        let mut count = 0;
        for proxy in self.proxies {
            let (_, metrics) = proxy.http("GET /metrics");
            for line in metrics.lines() {
                let kinds = ["ttldap_searches_total{", "ttldap_compares_total{"];
                if kinds.iter().any(|kind| line.starts_with(kind)) && !line.contains("\"hit\"") {
                    count += line.rsplit(' ').next().unwrap().parse::<u64>().unwrap();
                }
            }
        }
        count
    }
}

/// The answer that a proxy gave to one search of a reader. The other fields are positions in lists.
struct Lookup {
    reader: usize,
    proxy: usize,
    search: usize,
    answer: Answer,
}
