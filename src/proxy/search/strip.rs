//! Widens a search by the attributes that the proxy needs, and strips those from its entries again.
//!
//! The proxy needs attributes such as `ttl` and `objectClass` to know an answer's lifetime. The
//! client must still get exactly what the directory would have sent for its own request. Where the
//! request does not tell whether that includes an attribute, a probe reads the entry once more to
//! find out.

use super::plan::Plan;
use super::probe::{ProbedEntry, Probes};
use crate::ldap::{Attribute, AttributeType, Edit, Entry, MessagesBuilder, Search};
use crate::policy::{AttributeAction, Selection};
use crate::upstream::Failure;

/// How many probe results one search keeps. Servers return each added attribute under very few
/// spellings.
const MAX_PROBE_RESULTS: usize = 64;

/// Strips the entries of one search.
pub struct Stripper<'a> {
    search: &'a Search<'a>,
    plan: &'a Plan,
    probes: &'a Probes,
    /// What the client asked for, and what the proxy added.
    selection: Selection<'a>,
    /// The attributes that needed a probe, each with whether the client gets it. This spares later
    /// entries the hashing and the lock of `probes`.
    probe_results: Vec<(Vec<u8>, bool)>,
}

/// What became of a response that was to be passed on.
#[derive(PartialEq)]
pub enum Stripping {
    /// It was added to the batch of responses that go to the client next, as the client is to see
    /// it.
    Done,
    /// Nothing was added, since a probe could not tell whether the client is to see one of the
    /// entry's attributes. Only the client's own request can give the right entry now.
    Undecided,
}

impl<'a> Stripper<'a> {
    /// Returns the stripper for `search`, and the widened request that is to be sent in its place.
    pub fn new(search: &'a Search<'a>, plan: &'a Plan, probes: &'a Probes) -> (Self, Vec<u8>) {
        let (selection, request) = plan.widen(search);

        (Self { search, plan, probes, selection, probe_results: Vec::new() }, request)
    }

    /// Adds `entry` to `batch` without the attributes that only the proxy asked for. `body` is the
    /// response that it was parsed from. This may wait for a probe.
    pub async fn strip(
        &mut self,
        entry: &Entry<'_>,
        body: &[u8],
        batch: &mut MessagesBuilder,
    ) -> Result<Stripping, Failure> {
        let mut to_remove = Vec::new();
        // A lifetime that the client sees may have to count down when the answer is served again.
        let mut shows_lifetime = false;
        for attribute in entry.attributes() {
            let stays = match self.selection.action_for(entry, &attribute) {
                AttributeAction::Keep => true,
                AttributeAction::Remove => false,
                AttributeAction::Probe(question) => match self.probe_result(&attribute) {
                    Some(stays) => stays,
                    None => {
                        let result = self.probes.is_selected(question, self.probed(entry)).await?;
                        let Some(stays) = result else { return Ok(Stripping::Undecided) };
                        self.keep_probe_result(&attribute, stays);
                        stays
                    }
                },
            };

            if stays {
                shows_lifetime |= is_lifetime(&attribute);
            } else {
                to_remove.push(attribute.name);
            }
        }

        batch.push_with(shows_lifetime, |out| write_without(entry, body, &to_remove, out));
        Ok(Stripping::Done)
    }

    /// Returns what a probe needs to read `entry` as this search saw it.
    fn probed<'e>(&'e self, entry: &Entry<'e>) -> ProbedEntry<'e> {
        ProbedEntry { pool: &self.plan.pool, dn: entry.dn, controls: self.search.controls }
    }

    /// Tells whether the client gets `attribute`, if this search has already learnt that.
    fn probe_result(&self, attribute: &Attribute) -> Option<bool> {
        let (_, stays) = self.probe_results.iter().find(|(name, _)| name == attribute.name)?;
        Some(*stays)
    }

    fn keep_probe_result(&mut self, attribute: &Attribute, stays: bool) {
        if self.probe_results.len() < MAX_PROBE_RESULTS {
            self.probe_results.push((attribute.name.to_vec(), stays));
        }
    }
}

/// Tells whether `attribute` is `ttl` or `entryTtl`.
fn is_lifetime(attribute: &Attribute) -> bool {
    matches!(AttributeType::of(attribute.name), Some(AttributeType::EntryTtl | AttributeType::Ttl))
}

/// Writes `entry`, which was parsed from `body`, without the attributes named in `to_remove`.
fn write_without(entry: &Entry, body: &[u8], to_remove: &[&[u8]], out: &mut Vec<u8>) {
    if to_remove.is_empty() {
        out.extend_from_slice(body);
        return;
    }
    entry.rewrite(
        out,
        |attribute| {
            if to_remove.contains(&attribute.name) { Edit::Remove } else { Edit::Keep }
        },
    );
}
