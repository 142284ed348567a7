//! One measurement: warms new proxies, makes changes, and holds each lookup against the directory.

use super::directory::{LiveDirectory, Product, log_in};
use super::entries::{FIRST_SHELL, USER_PASSWORD, USERS, uid, user_dn};
use super::lookups::{self, Content};
use super::proxies::{Layout, Proxies, Route};
use super::writes::{ChangeKind, Planner, Write};
use crate::support::request::{read, replace, who_am_i};
use crate::support::{Client, Request, SUFFIX, eventually, search};

/// How many lookups follow each change.
pub const LOOKUPS: usize = 100;
/// For how many milliseconds the proxies must be quiet after one direct change.
const SHORT_QUIET: u64 = 25;
/// For how many milliseconds they must be quiet before the cache is warmed, and after a burst.
const LONG_QUIET: u64 = 500;
/// How many of a trial's wrong answers are shown in full.
const WRONG_ANSWERS_SHOWN: usize = 2;

/// Warm proxies in front of a directory, and the clients that use them.
pub struct Trial<'a> {
    directory: &'a LiveDirectory,
    route: Route,
    proxies: Proxies,
    /// The administrator's connection by `route`.
    writer: Writer<'a>,
    /// A reader for each proxy.
    proxied: Vec<Client>,
    /// A reader of the directory itself, whose searches the relay does not see.
    direct: Client,
    lookups: Vec<Request>,
    /// What the directory answered to each of `lookups` when it was last asked.
    last_answers: Vec<Content>,
    counts: Counts,
}

/// What happened in a trial after the cache was warm.
#[derive(Default)]
pub struct Counts {
    lookups: usize,
    /// The lookups that the proxies counted as hits.
    hits: usize,
    /// The lookups whose answer had changed since that search was last asked.
    pub changed: usize,
    /// The lookups for which a proxy's answer was not the directory's.
    pub wrong: usize,
    /// The searches that the proxies sent to the directory.
    pub searches: usize,
    /// The entries that were added to the fleet's log.
    pub log_entries: usize,
    /// The direct changes for which a proxy counted no invalidation in time.
    pub unnoticed: usize,
}

/// Makes writes at one port, and waits for the directory to finish each.
struct Writer<'a> {
    directory: &'a LiveDirectory,
    port: u16,
    admin: Client,
    /// The administrator's connection to the directory itself, which reads what a write has done.
    observer: Client,
}

impl<'a> Trial<'a> {
    /// Starts the proxies, and fills the cache of each with the answer to every lookup.
    pub fn warm(directory: &'a LiveDirectory, route: Route, layout: Layout) -> Self {
        let proxies = Proxies::start(directory, route, layout);
        let ports = proxies.ports();
        let mut writer = match route {
            Route::ThroughProxy => Writer::connect(directory, ports[0]),
            Route::Direct => Writer::connect(directory, directory.port),
        };

        // A proxy reads the schema at its first change, which a running site has behind it.
        let last_user = user_dn(directory.product, &uid(USERS - 1));
        for shell in ["/bin/sh", FIRST_SHELL] {
            writer.make(&Write::Plain(replace(&last_user, "loginShell", &[shell])));
        }
        proxies.await_quiet(LONG_QUIET);

        let lookups = lookups::all(directory.product);
        let mut direct = directory.reader_at(directory.port);
        let mut proxied: Vec<_> = ports.iter().map(|&port| directory.reader_at(port)).collect();
        let mut last_answers = Vec::new();
        for lookup in &lookups {
            let expected = Content::of(&direct.succeed(lookup));
            for client in &mut proxied {
                assert_eq!(Content::of(&client.ask(lookup)), expected, "warming with {lookup:?}");
            }
            last_answers.push(expected);
        }

        let counts = Counts::default();
        Self { directory, route, proxies, writer, proxied, direct, lookups, last_answers, counts }
    }

    /// Makes this many changes, of each of `kinds` in turn, with `LOOKUPS` lookups after each. Then
    /// it undoes them, so that the next trial starts from the same entries.
    pub fn run(mut self, kinds: &[ChangeKind], changes: usize) -> Counts {
        let directory = self.directory;
        let mut planner = Planner::new(directory.product);
        let mut pick_lookup = lookups::picker();

        let counts = self.count(|trial| {
            for &kind in kinds.iter().cycle().take(changes) {
                trial.change(&planner.next(kind));
                for _ in 0..LOOKUPS {
                    trial.look_up(pick_lookup());
                }
            }
        });
        drop(self);

        let mut writer = Writer::connect(directory, directory.port);
        for write in planner.into_undoing() {
            writer.make(&write);
        }
        counts
    }

    /// Sends `requests` without a pause, and then each lookup once. It does not undo them.
    pub fn run_burst(mut self, requests: impl Iterator<Item = Request>) -> Counts {
        self.count(|trial| {
            for request in requests {
                trial.writer.make(&Write::Plain(request));
            }
            trial.proxies.await_quiet(LONG_QUIET);

            for index in 0..trial.lookups.len() {
                trial.look_up(index);
            }
        })
    }

    /// Runs `work`, and returns what happened meanwhile.
    fn count(&mut self, work: impl FnOnce(&mut Self)) -> Counts {
        let hits_before = self.proxies.hits();
        let log_entries_before = self.proxies.log_entries();
        let searches_before = self.proxies.searches();
        work(self);

        Counts {
            searches: self.proxies.searches() - searches_before,
            log_entries: self.proxies.log_entries() - log_entries_before,
            hits: self.proxies.hits() - hits_before,
            ..std::mem::take(&mut self.counts)
        }
    }

    /// Makes one change. If it is direct, this then waits for the proxies to apply its events.
    fn change(&mut self, write: &Write) {
        if self.route == Route::ThroughProxy {
            return self.writer.make(write);
        }

        let before = self.proxies.invalidations();
        self.writer.make(write);
        if !self.proxies.await_invalidation(&before) {
            self.counts.unnoticed += 1;
        }
        self.proxies.await_quiet(SHORT_QUIET);
    }

    /// Sends one of the lookups to the next proxy and to the directory, and counts the outcome.
    fn look_up(&mut self, index: usize) {
        let lookup = &self.lookups[index];
        let replica = self.counts.lookups % self.proxied.len();
        let answer = Content::of(&self.proxied[replica].ask(lookup));
        let expected = Content::of(&self.direct.succeed(lookup));
        self.counts.lookups += 1;

        if answer != expected {
            self.counts.wrong += 1;
            if self.counts.wrong <= WRONG_ANSWERS_SHOWN {
                eprintln!("wrong: {lookup:?}\n  proxy: {answer:?}\n  directory: {expected:?}");
            }
        }
        if expected != self.last_answers[index] {
            self.counts.changed += 1;
            self.last_answers[index] = expected;
        }
    }
}

impl Counts {
    /// Returns the share of lookups that the directory was spared. It is negative if the proxies
    /// sent more searches than they got.
    pub fn spared_percentage(&self) -> f64 {
        100.0 - self.percentage_of_lookups(self.searches)
    }

    /// Returns the share of lookups whose answer had not changed.
    pub fn ideal_percentage(&self) -> f64 {
        100.0 - self.percentage_of_lookups(self.changed)
    }

    /// Returns the share of lookups that were hits.
    pub fn hit_percentage(&self) -> f64 {
        self.percentage_of_lookups(self.hits)
    }

    fn percentage_of_lookups(&self, count: usize) -> f64 {
        100.0 * count as f64 / self.lookups as f64
    }
}

impl<'a> Writer<'a> {
    /// Connects to `port`, which is the directory's or a proxy's.
    fn connect(directory: &'a LiveDirectory, port: u16) -> Self {
        let observer = directory.admin_at(directory.port);
        Self { directory, port, admin: directory.admin_at(port), observer }
    }

    /// Makes a write, which must succeed. Returns once the directory has repaired the references to
    /// a DN that is gone, or has stamped a login.
    fn make(&mut self, write: &Write) {
        match write {
            Write::Plain(request) => {
                self.admin.succeed(request);
            }
            Write::Removing { request, old_dn } => {
                self.admin.succeed(request);
                let groups = search(SUFFIX, &format!("(member={old_dn})")).attributes("cn");
                eventually("the references are repaired", || {
                    self.observer.succeed(&groups).dns().is_empty()
                });
            }
            Write::Login { dn } => {
                let stamp = self.directory.product.login_stamp();
                let entry = read(dn).attributes(stamp);
                let before = self.observer.succeed(&entry).values(stamp);
                log_in(self.port, dn, USER_PASSWORD);
                eventually("the login is stamped", || {
                    self.observer.succeed(&entry).values(stamp) != before
                });

                // Samba looks for changes to report after each write or extended operation, but
                // otherwise only every five seconds. This spares the run that wait.
                if self.directory.product == Product::Samba {
                    self.observer.ask(&who_am_i());
                }
            }
        }
    }
}
