//! One client of the proxy in a randomised run.
//!
//! It takes random steps, such as a bind, some searches or a write, until its round is over. It
//! notes its writes in the `History`. Each search is a `Question`, which checks its own answer
//! against that history. The order of the random draws here is part of what a seed means.

use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::checker::{Filter, Identity, Question};
use super::entries::{self, BASE, CANARY, ENTRIES, LOOKALIKE_OF_BOB};
use super::history::{History, WriteKind};
use super::phase::Phase;
use crate::support::protocol::{code, tag};
use crate::support::request::*;
use crate::support::*;

/// A client with one main connection to the proxy, which it opens again whenever it is lost.
pub struct RandomClient<'a> {
    round: &'a Round<'a>,
    /// The source of each step's own generator.
    step_seeds: Rng,
    /// The main connection. Some steps open others for a moment.
    connection: Client,
    /// What the main connection is bound as.
    identity: Identity,
    /// Whether a bind has been sent on the main connection.
    has_bound: bool,
}

/// What the clients of one round have in common.
pub struct Round<'a> {
    pub proxy_port: u16,
    /// The directory's own port, for writes that the proxy does not see.
    pub directory_port: u16,
    pub history: &'a History,
    pub canaries: &'a Canaries,
    pub began: Instant,
    /// Held by the one client that is adding and deleting `entries::ODDLY_DELETED`.
    pub odd_delete_turn: Mutex<()>,
    /// Whether the clients must stop, even if their time is not up.
    pub is_over: AtomicBool,
    /// How many whole answers have passed the checker.
    pub checked: AtomicU64,
}

/// The count of canaries: answers that were stored just before a write without rights, which must
/// not invalidate them. A few go for other reasons, such as an earlier write that is applied late.
#[derive(Default)]
pub struct Canaries {
    /// How many were asked for again after such a write.
    pub all: AtomicU64,
    /// How many of those were gone.
    pub lost: AtomicU64,
}

/// The reason why a step ended early.
enum StepError {
    /// A connection was lost or given up, which is part of the run. The client connects again.
    Disconnected,
    /// The proxy broke a promise or left a request hanging, as this message says. The run fails.
    Failed(String),
}

impl From<io::Error> for StepError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Failed("a request hangs".into()),
            _ => Self::Disconnected,
        }
    }
}

impl<'a> RandomClient<'a> {
    /// Connects to the proxy, without binding.
    pub fn connect(round: &'a Round, step_seeds: Rng) -> Self {
        let connection = Client::connect(round.proxy_port);
        Self { round, step_seeds, connection, identity: Identity::Anonymous, has_bound: false }
    }

    /// Takes steps until the round has lasted for `duration` or is over. Returns the message of the
    /// first failure as an error.
    pub fn run(mut self, duration: Duration) -> Result<(), String> {
        while self.round.began.elapsed() < duration && !self.round.is_over.load(Ordering::Relaxed) {
            // Each step has a generator of its own, so that how one ends does not change the next.
            let mut random = self.step_seeds.fork();
            match self.step(&mut random) {
                Ok(()) => sleep_ms(random.u64(..8)),
                Err(StepError::Failed(message)) => return Err(message),
                Err(StepError::Disconnected) => self = Self::connect(self.round, self.step_seeds),
            }
        }
        Ok(())
    }

    /// Chooses one step and takes it.
    fn step(&mut self, random: &mut Rng) -> Result<(), StepError> {
        let phase = Phase::at(self.round.began.elapsed());
        match random.u8(..100) {
            0..8 => self.bind(random),
            8..10 => self.search_and_disconnect(random),
            10..20 => self.search_in_pages(random),
            20..23 => self.write(phase, true, random),
            23..31 if phase == Phase::Quiet => self.write_without_rights(random),
            23..27 if phase.has_odd_deletes() => self.add_and_delete(phase, random),
            23..31 if phase.has_random_writes() => self.write(phase, false, random),
            31 => self.send_awkward_search(random),
            _ => self.search(random),
        }
    }

    /// Binds as a random account, sometimes with a wrong password. A search goes just before the
    /// bind, and must keep the identity that it was sent under.
    fn bind(&mut self, random: &mut Rng) -> Result<(), StepError> {
        // Ann never binds first on a connection, so that the relays can check that the proxy does
        // not put her bind first either.
        let user = if self.has_bound { ANN } else { LOOKALIKE_OF_BOB };
        let binds = [
            ("", "", Identity::Anonymous),
            (BOB, PASSWORD, Identity::Public),
            (BOB, "wrong", Identity::Anonymous),
            (ADMIN, PASSWORD, Identity::Private),
            (ADMIN, "wrong", Identity::Anonymous),
            (LOOKALIKE_OF_BOB, PASSWORD, Identity::User),
            (user, PASSWORD, Identity::User),
        ];
        let (name, password, identity) = random.choice(binds).unwrap();
        self.has_bound = true;

        let question = self.choose_question(random);
        let search_id = self.connection.try_send(&question.request())?;
        let is_bound =
            try_ask(&mut self.connection, &bind(name, password))?.code() == code::SUCCESS;
        self.identity = if is_bound { identity } else { Identity::Anonymous };

        // A bind may abandon what came before it, so the search may have no final response.
        match self.connection.early.remove(&search_id) {
            Some(answer) if answer.done().is_final() => self.check(&question, &answer),
            _ => Ok(()),
        }
    }

    /// Sends a search, and gives up the main connection without reading the answer.
    fn search_and_disconnect(&mut self, random: &mut Rng) -> Result<(), StepError> {
        let question = self.choose_question(random);
        self.connection.try_send(&question.request())?;
        Err(StepError::Disconnected)
    }

    /// Sends up to three searches at once, abandons or cancels some, and checks the others.
    fn search(&mut self, random: &mut Rng) -> Result<(), StepError> {
        let mut awaited = Vec::new();
        for _ in 0..random.usize(1..4) {
            let question = self.choose_question(random);
            let id = self.connection.try_send(&question.request())?;
            match random.u8(..12) {
                0 => {
                    self.connection.try_send(&abandon(id))?;
                }
                1 if random.bool() => {
                    self.connection.try_send(&cancel(id))?;
                }
                _ => awaited.push((id, question)),
            }
        }

        for (id, question) in awaited {
            let answer = self.connection.try_answer(id)?;
            self.check(&question, &answer)?;
        }
        Ok(())
    }

    /// Asks for all entries page by page, and checks the pages as one answer. It sometimes pauses
    /// between pages, or stops before the last.
    fn search_in_pages(&mut self, random: &mut Rng) -> Result<(), StepError> {
        let question =
            Question { filter: Filter::All, is_paged: true, ..self.choose_question(random) };
        let page_size = random.u32(2..4);
        let mut cookie = Vec::new();
        let mut whole = Answer::default();

        loop {
            let page = try_ask(&mut self.connection, &question.request().page(page_size, &cookie))?;
            let has_cookie = page.code() == code::SUCCESS && page.done().control(PAGED).is_some();
            cookie = if has_cookie { page.cookie() } else { Vec::new() };

            // This page takes the place of the final response of the page before.
            whole.0.pop();
            whole.0.extend(page.0);
            if cookie.is_empty() {
                return self.check(&question, &whole);
            }

            match random.u8(..40) {
                0..4 => return Ok(()),
                // This is long enough for the fetch to be parked, and perhaps to lose its place.
                4 => sleep_ms(400),
                _ => {}
            }
        }
    }

    /// Makes a random write to a random entry.
    fn write(&mut self, phase: Phase, is_direct: bool, random: &mut Rng) -> Result<(), StepError> {
        let entry = random.usize(..entries::ODDLY_DELETED);
        let version = random.u64(1..u64::MAX);
        let write = choose_write(entry, version, phase, random);
        self.write_between_lookups((entry, version), write, is_direct, random)
    }

    /// Adds an entry, and deletes it in the way that `phase` is for. Random writes seldom delete an
    /// entry that is cached.
    fn add_and_delete(&mut self, phase: Phase, random: &mut Rng) -> Result<(), StepError> {
        // Two of these at once would invalidate each other's copies, and so hide a fault.
        let is_cached = matches!(self.identity, Identity::Anonymous | Identity::Public);
        let turn = self.round.odd_delete_turn.try_lock();
        if !is_cached || turn.is_err() {
            return Ok(());
        }

        let entry = entries::ODDLY_DELETED;
        let version = random.u64(1..u64::MAX);
        let write = (entries::add_request(entry, version), WriteKind::Add);
        self.write_between_lookups((entry, version), write, false, random)?;

        let version = random.u64(1..u64::MAX);
        let request = match phase {
            Phase::TreeDeletes => delete(&entries::dn(entry)).control(TREE_DELETE, false, None),
            _ => delete(&entries::spellings(entry)[2]),
        };
        self.write_between_lookups((entry, version), (request, WriteKind::Delete), false, random)
    }

    /// Sends a write as the administrator, on a new connection to the proxy or, if `is_direct`, to
    /// the directory. It looks the entry up just before and just after.
    fn write_between_lookups(
        &mut self,
        (entry, version): (usize, u64),
        (request, kind): (Request, WriteKind),
        is_direct: bool,
        random: &mut Rng,
    ) -> Result<(), StepError> {
        let lookup = Question { filter: Filter::One(entry), ..self.choose_question(random) };
        self.ask_and_check(lookup)?;

        let port = if is_direct { self.round.directory_port } else { self.round.proxy_port };
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut writer = Client::over(socket);

        if try_ask(&mut writer, &bind(ADMIN, PASSWORD))?.code() == code::SUCCESS {
            self.round.history.begin(entry, version, kind, is_direct);
            let result_code = send_write(&mut writer, &request, is_direct, random);
            self.round.history.end(entry, version, result_code);
        }

        self.ask_and_check(lookup)
    }

    /// Sends a search as of this moment, waits for its answer and checks it.
    fn ask_and_check(&mut self, question: Question) -> Result<(), StepError> {
        let question = Question { asked: Instant::now(), ..question };
        let answer = try_ask(&mut self.connection, &question.request())?;
        self.check(&question, &answer)
    }

    /// Sends an anonymous delete and hides its result from the proxy. Counts in `Canaries` whether
    /// an answer that was stored just before has survived that.
    fn write_without_rights(&mut self, random: &mut Rng) -> Result<(), StepError> {
        // The random size limit makes a search that has no stored answer yet.
        let canary = read(CANARY).attributes("description").size_limit(random.u32(1..1 << 30));
        let mut reader = Client::connect(self.round.proxy_port);
        let before = try_ask(&mut reader, &canary)?;
        let stored_at = Instant::now();

        // Only a new fetch would show this direct change.
        let mut admin = Client::connect(self.round.directory_port);
        try_ask(&mut admin, &bind(ADMIN, PASSWORD))?;
        let change = replace(CANARY, "description", &[random.u64(..).to_string()]);
        try_ask(&mut admin, &change)?;

        // The answer may not have been stored, as after a move to the other upstream.
        if before.code() != code::SUCCESS || try_ask(&mut reader, &canary)? != before {
            return Ok(());
        }

        let mut anonymous = Client::connect(self.round.proxy_port);
        let target = if random.bool() { BASE.to_owned() } else { "x".repeat(300_000) };
        let id = anonymous.try_send(&delete(&target))?;
        let withdrawal = if random.bool() { abandon(id) } else { unbind() };
        anonymous.try_send(&withdrawal)?;
        sleep_ms(100);

        // After too long a time, the answer could be gone for reasons other than the delete.
        let after = try_ask(&mut reader, &canary)?;
        if stored_at.elapsed() < Duration::from_millis(400) {
            self.round.canaries.all.fetch_add(1, Ordering::Relaxed);
            if after != before {
                self.round.canaries.lost.fetch_add(1, Ordering::Relaxed);
            }
        }
        Ok(())
    }

    /// Sends a search that others may be sharing, from a connection that closes at once. It has
    /// either a time limit of five zero bytes or a very long attribute list.
    fn send_awkward_search(&mut self, random: &mut Rng) -> Result<(), StepError> {
        const TIME_LIMIT_FIELD: usize = 4;

        let search = self.choose_question(random).request();
        let search = if random.bool() {
            search.field(TIME_LIMIT_FIELD, ber::element(tag::INTEGER, [0; 5]))
        } else {
            search.attributes(&"sn * ".repeat(1000))
        };

        Client::connect(self.round.proxy_port).try_send(&search)?;
        Ok(())
    }

    /// Chooses a search for the main connection to send at once.
    fn choose_question(&self, random: &mut Rng) -> Question {
        let filter = match random.u8(..10) {
            0 => Filter::All,
            1 | 2 => Filter::Title(random.u64(..2)),
            3 => Filter::Nothing(random.u32(..)),
            _ => Filter::One(random.usize(..ENTRIES)),
        };

        let lists =
            ["sn mobile roomNumber", "sn mobile roomNumber", "sn title ttl mobile roomNumber", "*"];
        let attributes = random.choice(lists).unwrap();
        let wants_fresh = random.u8(..40) == 0;

        let who = self.identity;
        Question { filter, attributes, who, wants_fresh, is_paged: false, asked: Instant::now() }
    }

    /// Checks an answer against the history, and counts it if it is whole.
    fn check(&self, question: &Question, answer: &Answer) -> Result<(), StepError> {
        let is_whole = question.check(answer, self.round.history).map_err(StepError::Failed)?;
        if is_whole {
            self.round.checked.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }
}

/// Chooses a delete, add or modify of the entry. The last two set the values of `version`.
fn choose_write(
    entry: usize,
    version: u64,
    phase: Phase,
    random: &mut Rng,
) -> (Request, WriteKind) {
    let spelling = if phase == Phase::OddSpellings { random.usize(..3) } else { 0 };
    let dn = &entries::spellings(entry)[spelling];

    match random.u8(..6) {
        0 if entries::DELETABLE.contains(&entry) => (delete(dn), WriteKind::Delete),
        1 | 2 if entries::DELETABLE.contains(&entry) => {
            (entries::add_request(entry, version), WriteKind::Add)
        }
        _ => (replace_all(dn, &entries::changing_values(version)), WriteKind::Modify),
    }
}

/// Sends a write, and returns its result code if one came. A write through the proxy is sometimes
/// abandoned, or left without waiting for its result.
fn send_write(
    writer: &mut Client,
    request: &Request,
    is_direct: bool,
    random: &mut Rng,
) -> Option<u32> {
    let id = writer.try_send(request).ok()?;

    match random.u8(..60) {
        0 if !is_direct => {
            let _ = writer.try_send(&abandon(id));
            None
        }
        1 if !is_direct => None,
        _ => writer.try_answer(id).ok().map(|answer| answer.code()),
    }
}

/// Sends a request and waits for its answer, on a connection that may be lost.
fn try_ask(client: &mut Client, request: &Request) -> io::Result<Answer> {
    let id = client.try_send(request)?;
    client.try_answer(id)
}
