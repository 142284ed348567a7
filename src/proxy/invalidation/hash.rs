//! The hashes that stand for names, attributes and values in a description of a change.
//!
//! They are the same in every process, because they travel through Redis and in snapshots. So they
//! are part of those formats, and must not change. Two things with one short hash count as the
//! same, which only invalidates an answer early.

use aws_lc_rs::digest::{Context, SHA256};

use crate::ldap::Dn;

/// The short hash of a DN, which is the same for all its spellings. See [`Dn::skeleton`].
pub type NameHash = u32;

/// The short hash of a value, which is the same for all that its matching rule takes for equal. For
/// a DN it is the [`NameHash`].
pub type ValueHash = u32;

/// A hash of exact bytes, which is long enough to show that they have not changed.
pub type Digest = u64;

/// Returns the start of the SHA-256 of `parts`, each of which is preceded by its length.
pub fn digest(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Digest {
    let mut context = Context::new(&SHA256);
    for part in parts {
        let part = part.as_ref();
        context.update(&(part.len() as u32).to_be_bytes());
        context.update(part);
    }

    let hash = context.finish();
    u64::from_be_bytes(std::array::from_fn(|index| hash.as_ref()[index]))
}

/// Returns the low half of the [`digest`] of `parts`.
pub fn short_hash(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u32 {
    digest(parts) as u32
}

/// Returns the hash of `dn`.
pub fn name_hash(dn: &Dn) -> NameHash {
    short_hash(dn.skeleton())
}

/// Returns the hash of a name that a server has returned, unless its spelling is ambiguous.
pub fn returned_name_hash(text: &[u8]) -> Option<NameHash> {
    Some(name_hash(&Dn::parse_returned(text)?))
}

/// Returns the hashes of the root, of each ancestor of `dn`, and last of `dn` itself. So the list
/// is never empty.
pub fn path_to(dn: &Dn) -> Vec<NameHash> {
    let levels = dn.skeleton();
    (0..=levels.len()).map(|depth| short_hash(&levels[..depth])).collect()
}
