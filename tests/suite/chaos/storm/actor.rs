//! One client, doing what its seed says.

use std::io::{self, ErrorKind};
use std::net::TcpStream;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::checker::{Filter, Question, Who};
use super::history::{self, ENTRIES, Kind};
use super::{BASE, CANARY, NAMESAKE, Round, SPELL};
use crate::support::request::*;
use crate::support::*;

pub struct Actor<'a> {
    round: &'a Round<'a>,
    steps: Rng,
    client: Client,
    who: Who,
    /// It has sent a bind on this connection.
    has_bound: bool,
}

enum Mishap {
    Disconnected,
    Broken(String),
}

impl From<io::Error> for Mishap {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Self::Broken("a request hangs".into()),
            _ => Self::Disconnected,
        }
    }
}

impl<'a> Actor<'a> {
    pub fn new(round: &'a Round, steps: Rng) -> Self {
        let client = Client::connect(round.proxy_port);
        Self { round, steps, client, who: Who::Anonymous, has_bound: false }
    }

    pub fn run(mut self, duration: Duration) -> Result<(), String> {
        while self.round.began.elapsed() < duration && !self.round.is_over.load(Ordering::Relaxed) {
            // Each step has dice of its own, so that how one ends does not change the next.
            let mut dice = self.steps.fork();
            match self.step(&mut dice) {
                Ok(()) => sleep_ms(dice.u64(..8)),
                Err(Mishap::Broken(promise)) => return Err(promise),
                Err(Mishap::Disconnected) => self = Self::new(self.round, self.steps),
            }
        }
        Ok(())
    }

    fn step(&mut self, dice: &mut Rng) -> Result<(), Mishap> {
        let spells = self.round.began.elapsed().div_duration_f64(SPELL) % 2.0;
        let is_calm = spells >= 1.0;
        match dice.u8(..100) {
            0..8 => self.bind(dice),
            8..10 => {
                self.client.try_send(&self.question(dice).request())?;
                Err(Mishap::Disconnected)
            }
            10..20 => self.page(dice),
            20..23 => self.write(dice, true),
            23..31 if !is_calm => self.write(dice, false),
            // By then, the writes of the last spell have landed.
            23..31 if (1.4..1.85).contains(&spells) => self.write_without_rights(dice),
            31 => self.send_awkward_search(dice),
            _ => self.search(dice),
        }
    }

    /// A search goes just before the bind, and keeps the identity that it was sent under.
    fn bind(&mut self, dice: &mut Rng) -> Result<(), Mishap> {
        let (name, password, who) = dice
            .choice([
                ("", "", Who::Anonymous),
                (BOB, PASSWORD, Who::Public),
                (BOB, "wrong", Who::Anonymous),
                (ADMIN, PASSWORD, Who::Private),
                (ADMIN, "wrong", Who::Anonymous),
                (NAMESAKE, PASSWORD, Who::User),
                (if self.has_bound { ANN } else { NAMESAKE }, PASSWORD, Who::User),
            ])
            .unwrap();
        self.has_bound = true;
        let before = self.question(dice);
        let searched = self.client.try_send(&before.request())?;
        let bound = self.client.try_send(&bind(name, password))?;
        let is_bound = self.client.try_answer(bound)?.code() == 0;
        self.who = if is_bound { who } else { Who::Anonymous };
        // A bind may abandon what came before it.
        match self.client.early.remove(&searched).filter(|answer| answer.done().is_final()) {
            Some(answer) => self.check(&before, &answer),
            None => Ok(()),
        }
    }

    /// Several at once, of which some are abandoned or cancelled.
    fn search(&mut self, dice: &mut Rng) -> Result<(), Mishap> {
        let mut open = Vec::new();
        for _ in 0..dice.usize(1..4) {
            let question = self.question(dice);
            let id = self.client.try_send(&question.request())?;
            match dice.u8(..12) {
                0 => self.client.try_send(&abandon(id)).map(drop)?,
                1 if dice.bool() => self.client.try_send(&cancel(id)).map(drop)?,
                _ => open.push((id, question)),
            }
        }
        open.into_iter().try_for_each(|(id, question)| {
            let answer = self.client.try_answer(id)?;
            self.check(&question, &answer)
        })
    }

    fn page(&mut self, dice: &mut Rng) -> Result<(), Mishap> {
        let question = Question { filter: Filter::All, ..self.question(dice) };
        let (size, mut cookie, mut whole) = (dice.u32(2..4), Vec::new(), Answer::default());
        loop {
            let id = self.client.try_send(&question.request().page(size, &cookie))?;
            let page = self.client.try_answer(id)?;
            cookie = if page.code() == 0 && page.done().control(PAGED).is_some() {
                page.cookie()
            } else {
                Vec::new()
            };
            whole.0.pop();
            whole.0.extend(page.0);
            if cookie.is_empty() {
                return self.check(&question, &whole);
            }
            match dice.u8(..40) {
                0..4 => return Ok(()),
                // Long enough for the fetch to be parked, and perhaps evicted.
                4 => sleep_ms(400),
                _ => {}
            }
        }
    }

    /// On a connection of its own, which it sometimes leaves without waiting. It looks the entry up
    /// just before and just after.
    fn write(&mut self, dice: &mut Rng, is_direct: bool) -> Result<(), Mishap> {
        let (entry, version) = (dice.usize(..ENTRIES), dice.u64(1..u64::MAX));
        // Mostly the plain one, since a spelling in doubt drops every answer.
        let name = history::spellings(entry)[dice.usize(..8).saturating_sub(5)].clone();
        let (request, kind) = match dice.u8(..6) {
            0 if history::may_be_deleted(entry) && dice.bool() => {
                (delete(&name).control(TREE_DELETE, false, None), Kind::Delete)
            }
            0 if history::may_be_deleted(entry) => (delete(&name), Kind::Delete),
            1 | 2 if history::may_be_deleted(entry) => {
                (history::addition(entry, version), Kind::Add)
            }
            _ => (replace_all(&name, &history::changing_values(version)), Kind::Modify),
        };
        let lookup = Question { filter: Filter::One(entry), ..self.question(dice) };
        self.ask_again(lookup)?;
        let port = if is_direct { self.round.directory_port } else { self.round.proxy_port };
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let mut writer = Client::over(socket);
        let bound = writer.try_send(&bind(ADMIN, PASSWORD))?;
        if writer.try_answer(bound)?.code() == 0 {
            self.round.history.begin(entry, version, kind, is_direct);
            let answer = writer.try_send(&request).ok().and_then(|id| match dice.u8(..60) {
                0 if !is_direct => writer.try_send(&abandon(id)).ok().and(None),
                1 if !is_direct => None,
                _ => writer.try_answer(id).ok(),
            });
            self.round.history.end(entry, version, answer.map(|answer| answer.code()));
        }
        self.ask_again(lookup)
    }

    fn ask_again(&mut self, question: Question) -> Result<(), Mishap> {
        let question = Question { asked: Instant::now(), ..question };
        let id = self.client.try_send(&question.request())?;
        let answer = self.client.try_answer(id)?;
        self.check(&question, &answer)
    }

    /// An anonymous delete whose result is hidden, and a look at whether a canary has survived it.
    fn write_without_rights(&mut self, dice: &mut Rng) -> Result<(), Mishap> {
        let canary = read(CANARY).attributes("description").size_limit(dice.u32(1..1 << 30));
        let mut reader = Client::connect(self.round.proxy_port);
        let mut ask = || reader.try_send(&canary).and_then(|id| reader.try_answer(id));
        let (before, stored_at) = (ask()?, Instant::now());
        // Only a new fetch would show this.
        let mut admin = Client::connect(self.round.directory_port);
        admin.try_send(&bind(ADMIN, PASSWORD)).and_then(|id| admin.try_answer(id))?;
        let change = replace(CANARY, "description", &[dice.u64(..).to_string()]);
        admin.try_send(&change).and_then(|id| admin.try_answer(id))?;

        let mut vandal = Client::connect(self.round.proxy_port);
        let id = match dice.bool() {
            true => vandal.try_send(&delete(BASE))?,
            false => vandal.try_send(&delete(&"x".repeat(300_000)))?,
        };
        vandal.try_send(&if dice.bool() { abandon(id) } else { unbind() })?;
        sleep_ms(100);
        let after = ask()?;
        if before.code() == 0 && stored_at.elapsed() < Duration::from_millis(400) {
            self.round.canaries.all.fetch_add(1, Ordering::Relaxed);
            self.round.canaries.lost.fetch_add(u64::from(after != before), Ordering::Relaxed);
        }
        Ok(())
    }

    /// A search that others may be sharing, from a client that does not stay for its answer.
    fn send_awkward_search(&mut self, dice: &mut Rng) -> Result<(), Mishap> {
        let search = self.question(dice).request();
        let search = match dice.bool() {
            true => search.field(4, ber::element(0x02, [0; 5])),
            false => search.attributes(&"sn * ".repeat(1000)),
        };
        Client::connect(self.round.proxy_port).try_send(&search)?;
        Ok(())
    }

    fn question(&self, dice: &mut Rng) -> Question {
        let filter = match dice.u8(..10) {
            0 => Filter::All,
            1 | 2 => Filter::Title(dice.u64(..2)),
            3 => Filter::Nothing(dice.u32(..)),
            _ => Filter::One(dice.usize(..ENTRIES)),
        };
        let lists =
            ["sn mobile roomNumber", "sn mobile roomNumber", "sn title ttl mobile roomNumber", "*"];
        let (attributes, wants_fresh) = (dice.choice(lists).unwrap(), dice.u8(..40) == 0);
        Question { filter, attributes, who: self.who, wants_fresh, asked: Instant::now() }
    }

    fn check(&self, question: &Question, answer: &Answer) -> Result<(), Mishap> {
        let is_whole = question.check(answer, self.round.history).map_err(Mishap::Broken)?;
        self.round.checked.fetch_add(is_whole.into(), Ordering::Relaxed);
        Ok(())
    }
}
