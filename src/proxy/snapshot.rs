//! Carries the cache over a restart: decides which answers go into a snapshot, and which come out.
//!
//! The file's format and its lock are in `cache::snapshot`.

use std::io::{self, Read, Seek};
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};

use super::invalidation::WatchMemory;
use super::search::CacheView;
use crate::cache::snapshot::{ClockPair, Origin, SnapshotPath, format};
use crate::clock::Time;
use crate::config::Config;
use crate::ldap::ber;

/// Stores those answers in `file` that the current rules allow. Returns how many answers the cache
/// has afterwards. It fails if the file is damaged, or was saved for other upstreams or accounts.
///
/// Each of `watches` that was saved too will catch up from there. Any other invalidates the answers
/// when its feed first runs.
pub fn load(
    cache: &CacheView,
    config: &Config,
    watches: &[Arc<WatchMemory>],
    file: impl Read + Seek,
) -> io::Result<usize> {
    format::read(file, &origin(config), ClockPair::now(), |item| match item {
        format::Item::Answer(saved) => {
            cache.import(saved);
        }
        format::Item::Watch { bytes, saved_at } => {
            for watch in watches {
                watch.restore(bytes, saved_at);
            }
        }
    })?;
    Ok(cache.answers(Time::now()).count())
}

/// Saves `watches` and the answers that are still of use, and returns the number of the answers.
///
/// It leaves out those from another directory, and the provisional ones, which a write of unknown
/// outcome may yet outdate.
///
/// No write may be in flight any more, since nothing would invalidate the saved answers for it.
pub fn save(
    cache: &CacheView,
    config: &Config,
    watches: &[Arc<WatchMemory>],
    path: SnapshotPath,
) -> io::Result<usize> {
    let now = ClockPair::now();
    let answers = cache.answers(now.time).filter(|answer| {
        !answer.is_provisional && answer.generation >= cache.first_valid_generation
    });
    let watches: Vec<_> = watches.iter().filter_map(|watch| watch.save(now.time)).collect();
    path.save(&origin(config), now, &watches, answers)
}

/// Hashes the upstream URLs and the public accounts, whose order does not matter.
///
/// A snapshot is loaded only if this is the same as when it was saved. So it is part of the
/// snapshot's format, and must not change.
fn origin(config: &Config) -> Origin {
    let urls = config.upstream.urls.iter().map(|url| url.to_string().into_bytes());
    let accounts = config.public.iter().map(|account| account.name().canonical());
    let mut parts: Vec<_> = urls.chain(accounts).collect();
    // Answers whose stated lifetimes were not read must not reach a proxy that honours those.
    if !config.cache.read_ttl {
        parts.push(b"read_ttl=false".to_vec());
    }
    parts.sort();

    let mut encoded = Vec::new();
    for part in &parts {
        ber::put(&mut encoded, ber::OCTET_STRING, part);
    }
    let hash = digest(&SHA256, &encoded);
    std::array::from_fn(|index| hash.as_ref()[index])
}
