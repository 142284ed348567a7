//! The identities that the directory has let write.

use std::collections::HashSet;
use std::hash::BuildHasher;

use parking_lot::Mutex;

use crate::ldap::Dn;

/// Beyond this many, an arbitrary one is forgotten until its next write.
const MAX_WRITERS: usize = 65_536;
const MAX_NAME_LEN: usize = 1024;

/// The hashes of their bind names.
#[derive(Default)]
pub struct Writers {
    names: Mutex<HashSet<u64>>,
    hasher: std::hash::RandomState,
}

/// Who writes on one connection, from one bind to the next.
pub struct Writer {
    /// Absent if it is not known, as after a SASL bind. The writer is then known only on this
    /// connection.
    name: Option<Box<[u8]>>,
    is_accepted: bool,
}

impl Writers {
    /// Notes that the directory has applied a write of `writer`.
    pub fn accept(&self, writer: &mut Writer) {
        if !std::mem::replace(&mut writer.is_accepted, true)
            && let Some(hash) = self.hash(writer)
        {
            let mut names = self.names.lock();
            if names.len() >= MAX_WRITERS {
                names.extract_if(|_| true).next();
            }
            names.insert(hash);
        }
    }

    pub fn has_accepted(&self, writer: &Writer) -> bool {
        writer.is_accepted || self.hash(writer).is_some_and(|it| self.names.lock().contains(&it))
    }

    fn hash(&self, writer: &Writer) -> Option<u64> {
        let name = writer.name.as_deref()?;
        Some(match Dn::parse(name) {
            Some(dn) => self.hasher.hash_one((true, dn.to_text())),
            None => self.hasher.hash_one((false, name)),
        })
    }
}

impl Writer {
    pub const UNNAMED: Self = Self { name: None, is_accepted: false };

    pub fn anonymous() -> Self {
        Self::named(b"")
    }

    /// `name` must be one whose password the directory has checked.
    pub fn named(name: &[u8]) -> Self {
        Self { name: (name.len() <= MAX_NAME_LEN).then(|| name.into()), is_accepted: false }
    }
}
