//! Learns whether the directory would have sent an attribute that the proxy added to a search.
//!
//! The proxy adds attributes such as `ttl` to each search that it may cache, and must remove them
//! again unless the client would have got them anyway. Whether `ttl` comes with `*`, with `+` or
//! for an alias depends on the server and its schema, which the client may not be allowed to read.
//! So the first entry that raises such a question is read once more with the client's own
//! selectors. That read is a probe, and its result is remembered.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::ldap::control::{self, Controls};
use crate::ldap::{self, Entry, ResultCode, build, deref};
use crate::policy::ProbeQuestion;
use crate::upstream::{Failure, Pool};

/// How many results are remembered. Real clients raise a handful of questions, so beyond this many
/// all are simply forgotten.
const MAX_RESULTS: usize = 4096;

/// Sends the probes of one generation (one configuration's running state), and remembers their
/// results.
#[derive(Default)]
pub struct Probes {
    /// Whether the attribute comes with the selectors, by the question's hash. The question itself
    /// is not kept, since a client chooses its length.
    results: RwLock<HashMap<u64, bool>>,
    /// Keyed at random, so that a client cannot choose a question that collides with another.
    hasher: std::hash::RandomState,
    /// Held during a probe, so that probes take at most one connection beyond the pool's size.
    probing: tokio::sync::Mutex<()>,
}

/// The entry to probe, and how to read it as its search saw it.
#[derive(Clone, Copy)]
pub struct ProbedEntry<'a> {
    /// The pool of the identity that searched.
    pub pool: &'a Arc<Pool>,
    pub dn: &'a [u8],
    /// The search's controls. They may be what makes the entry visible, as ManageDsaIT does for a
    /// referral entry.
    pub controls: Controls<'a>,
}

impl Probes {
    /// Tells whether the directory sends the question's attribute for the question's selectors.
    ///
    /// `probed` must just have been seen with that attribute. Returns `None` if it no longer has
    /// it, or if the directory will not show the entry now.
    pub(super) async fn is_selected(
        &self,
        question: ProbeQuestion<'_>,
        probed: ProbedEntry<'_>,
    ) -> Result<Option<bool>, Failure> {
        let hash = self.hasher.hash_one(question);
        match self.remembered(hash) {
            Some(is_selected) => Ok(Some(is_selected)),
            None => Box::pin(self.probe(hash, question, probed)).await,
        }
    }

    fn remembered(&self, hash: u64) -> Option<bool> {
        self.results.read().get(&hash).copied()
    }

    /// Asks the directory, and remembers a conclusive result under `hash`.
    async fn probe(
        &self,
        hash: u64,
        question: ProbeQuestion<'_>,
        probed: ProbedEntry<'_>,
    ) -> Result<Option<bool>, Failure> {
        let _probing = self.probing.lock().await;
        // The probe that held the lock may have been for the same question.
        if let Some(is_selected) = self.remembered(hash) {
            return Ok(Some(is_selected));
        }

        let attribute = question.attribute;
        let Some(is_selected) = probed.shows(question.selectors, attribute).await? else {
            return Ok(None);
        };
        // An absence proves something only if the entry still has the attribute.
        if !is_selected && probed.shows(&[attribute], attribute).await? != Some(true) {
            return Ok(None);
        }

        let mut results = self.results.write();
        if results.len() == MAX_RESULTS {
            results.clear();
        }
        results.insert(hash, is_selected);
        Ok(Some(is_selected))
    }
}

impl ProbedEntry<'_> {
    /// Reads the entry with `selectors`, and tells whether it comes with `attribute` in that
    /// spelling. Returns `None` unless the directory sends the entry, and then success.
    async fn shows(self, selectors: &[&[u8]], attribute: &[u8]) -> Result<Option<bool>, Failure> {
        let mut request = build::read_entry(self.dn, selectors);
        self.controls.put(&mut request);
        // These are removed. They would leave state on the connection, or mean nothing here.
        for oid in [control::PAGED_RESULTS, control::SORT, deref::OID] {
            request = control::replace(&request, oid, |_, _| {});
        }

        let mut is_shown = None;
        let visit = |body: &[u8]| {
            if let Ok(entry) = Entry::parse(body) {
                let mut names = entry.attributes().map(|it| it.name);
                is_shown = Some(names.any(|name| name.eq_ignore_ascii_case(attribute)));
            }
        };
        // It takes none of the pool's permits, because the fetches that wait for it may hold them
        // all.
        let (mut lease, first) = self.pool.ask(None, &request).await?;
        let done = lease.read_rest(&request, first, visit).await?;

        let is_success = ldap::has_code(done.body(), ResultCode::Success);
        Ok(if is_success { is_shown } else { None })
    }
}
