//! The entries, and every write to them. A version tells all of an entry's values.

use std::sync::RwLock;
use std::time::{Duration, Instant};

use super::BASE;
use crate::support::Request;
use crate::support::request::*;

pub const ENTRIES: usize = 8;
/// A write whose outcome is unknown lands within this time, or never.
const LATEST_LANDING: Duration = Duration::from_secs(5);
/// What ended this long ago no longer explains or rules out anything, if a later write stands.
const MEMORY: Duration = Duration::from_secs(90);

#[derive(Clone, Debug)]
pub struct Write {
    pub version: u64,
    pub kind: Kind,
    pub is_direct: bool,
    pub began: Instant,
    /// Absent while it may yet land.
    pub ended: Option<Instant>,
    pub is_acknowledged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Add,
    Modify,
    Delete,
}

pub struct History([RwLock<Vec<Write>>; ENTRIES]);

impl Default for History {
    fn default() -> Self {
        let (began, ended) = (Instant::now(), Some(Instant::now()));
        let first = Write {
            version: 0,
            kind: Kind::Add,
            is_direct: false,
            began,
            ended,
            is_acknowledged: true,
        };
        Self(std::array::from_fn(|_| RwLock::new(vec![first.clone()])))
    }
}

impl History {
    pub fn of(&self, entry: usize) -> Vec<Write> {
        self.0[entry].read().unwrap().clone()
    }

    pub fn begin(&self, entry: usize, version: u64, kind: Kind, is_direct: bool) {
        let (mut writes, began) = (self.0[entry].write().unwrap(), Instant::now());
        let is_old = |write: &&Write| write.is_acknowledged && write.began.elapsed() > MEMORY;
        if let Some(horizon) = writes.iter().rfind(is_old).map(|write| write.began) {
            writes.retain(|write| write.ended.is_none_or(|ended| ended >= horizon));
        }
        writes.push(Write { version, kind, is_direct, began, ended: None, is_acknowledged: false });
    }

    /// `code` is absent if no result came.
    pub fn end(&self, entry: usize, version: u64, code: Option<u32>) {
        let mut writes = self.0[entry].write().unwrap();
        let index = writes.iter().position(|write| write.version == version).unwrap();
        match code {
            // A tree delete that ends in 11 has deleted its entry.
            Some(0 | 11) => {
                (writes[index].ended, writes[index].is_acknowledged) = (Some(Instant::now()), true)
            }
            None | Some(52) => writes[index].ended = Some(Instant::now() + LATEST_LANDING),
            Some(_) => drop(writes.remove(index)),
        }
    }
}

pub fn dn(entry: usize) -> String {
    format!("uid={},{BASE}", uid(entry))
}

pub fn uid(entry: usize) -> String {
    format!("e3{entry}")
}

/// Ways to write the entry's name. In the last, a careless reader takes two digits for an escape.
pub fn spellings(entry: usize) -> [String; 3] {
    [dn(entry), format!("USERID = E\\33{entry}; {BASE}"), format!("uid=\"e\\3{entry}\",{BASE}")]
}

pub fn ttl(entry: usize) -> u64 {
    [0, 1, 1, 300, 300, 300, 300, 300][entry]
}

/// Only some come and go, so that most absences have no excuse.
pub fn may_be_deleted(entry: usize) -> bool {
    entry >= ENTRIES - 2
}

/// What a version sets. Searches test `title`.
pub fn changing_values(version: u64) -> String {
    format!("sn: {version}; title: {}", version % 2)
}

/// Only bound clients see `mobile`, and of the rest only anonymous ones see `roomNumber`.
pub fn values(entry: usize, version: u64) -> String {
    let fixed =
        format!("uid: {}; cn: e; mobile: 555; roomNumber: 7; ttl: {}", uid(entry), ttl(entry));
    format!("{}; {fixed}", changing_values(version))
}

pub const CLASSES: [&str; 2] = ["inetOrgPerson", "cacheObject"];

pub fn addition(entry: usize, version: u64) -> Request {
    add(&dn(entry), &CLASSES.join(" "), &values(entry, version))
}
