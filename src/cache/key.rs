//! The key under which an answer is stored. It decides which searches count as the same.
//!
//! Two searches share an answer only if they come from the same public identity (anonymous, or a
//! `[[public]]` account) and their requests have the same bytes, apart from the time limit.
//! The same goes for two compares. Snapshots and Redis hold keys too, so the layout must not
//! change. docs/formats.md describes it.

use std::borrow::Borrow;
use std::ops::Deref;

use aws_lc_rs::digest::{SHA256, digest};

use crate::ldap::ber::Element;
use crate::ldap::{BindName, Compare, Search};

/// The bytes that identify a search in the cache: its [`Partition`], then the request's fields
/// without the time limit, then its controls.
///
/// For a compare, the whole request follows the partition. A search's fields start with another BER
/// tag, so the two kinds of key cannot be confused.
///
/// It is no hash. The request can be read back from it, which is how a refresh repeats the search.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key(Box<[u8]>);

impl Key {
    /// Makes the key of `search` in `partition`. This allocates, so a lookup uses a [`KeyBuffer`].
    pub fn new(partition: Partition, search: &Search) -> Self {
        let fields = search.significant_fields().map(<[u8]>::len);
        let size = size_of::<Partition>() + fields[0] + fields[1] + search.controls.raw().len();
        let mut buffer = KeyBuffer(Vec::with_capacity(size));
        buffer.append(partition, search);
        Self(buffer.0.into())
    }

    /// Makes the key of `compare` in `partition`.
    pub fn of_compare(partition: Partition, compare: &Compare) -> Self {
        Self::from(KeyBuffer::default().build_for_compare(partition, compare))
    }

    /// Returns the compare, if this is the key of one.
    pub fn compare(&self) -> Option<Compare<'_>> {
        Compare::parse(self.0.get(size_of::<Partition>()..)?).ok()
    }

    /// Returns the partition, and the body (operation and controls) of a search that has this key
    /// and no time limit. For a compare, that is its equivalent search.
    ///
    /// Returns `None` only for bytes that were never built as a key, which a saved answer may hold.
    pub fn decode(&self) -> Option<(Partition, Vec<u8>)> {
        let (partition, request_parts) = self.0.split_first_chunk()?;
        let request = match self.compare() {
            Some(compare) => compare.equivalent_search(),
            None => Search::reassemble(request_parts).ok()?,
        };
        Some((Partition(*partition), request))
    }

    /// Returns the search's filter, without the cost of [`Self::decode`]. A compare has none.
    pub fn filter(&self) -> Option<Element<'_>> {
        if self.compare().is_some() {
            return None;
        }
        Search::filter_in(self.0.get(size_of::<Partition>()..)?)
    }
}

impl From<&[u8]> for Key {
    /// Copies `bytes`, without checking that they are a key.
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// Names the part of the cache that belongs to one public identity. Access rules may show each
/// identity other data, so they never share an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Partition(pub [u8; 8]);

impl Partition {
    /// The partition of anonymous clients.
    pub const ANONYMOUS: Self = Self([0; 8]);

    /// Returns the partition of a public account, which is the start of the SHA-256 of its name.
    ///
    /// It depends on the name alone, so it is the same after a reload, after a restart and in every
    /// proxy that shares answers through Redis.
    pub fn of_account(name: &BindName) -> Self {
        let hash = digest(&SHA256, &name.canonical());
        Self(std::array::from_fn(|index| hash.as_ref()[index]))
    }
}

/// A buffer in which the bytes of one [`Key`] after another are built. Each client connection has
/// one, so that a hit need not allocate for its key.
#[derive(Default)]
pub struct KeyBuffer(Vec<u8>);

impl KeyBuffer {
    /// The most bytes that the buffer keeps allocated after [`Self::trim`].
    const IDLE_CAPACITY: usize = 512;

    /// Builds the key of `search` in `partition`, in place of the one before, and returns its
    /// bytes.
    ///
    /// Nothing is normalised, not even letter case, so equal keys surely mean equal searches. Each
    /// field and control keeps its BER tag and length, so none can be mistaken for part of another.
    #[inline]
    pub fn build(&mut self, partition: Partition, search: &Search) -> &[u8] {
        self.clear();
        self.append(partition, search);
        &self.0
    }

    /// Forgets all keys.
    #[inline]
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Builds a key after those before, and returns where it ends among [`Self::bytes`].
    #[inline(always)]
    pub fn append(&mut self, partition: Partition, search: &Search) -> usize {
        self.0.extend_from_slice(&partition.0);
        for fields in search.significant_fields() {
            self.0.extend_from_slice(fields);
        }
        if !search.controls.is_empty() {
            self.0.extend_from_slice(search.controls.raw());
        }
        self.0.len()
    }

    /// Returns the bytes of all keys since the last [`Self::clear`].
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Makes room for `size` more bytes in one allocation.
    #[inline]
    pub fn reserve(&mut self, size: usize) {
        self.0.reserve(size);
    }

    /// Does the same as [`Self::build`] for `compare`.
    pub fn build_for_compare(&mut self, partition: Partition, compare: &Compare) -> &[u8] {
        self.0.clear();
        self.0.extend_from_slice(&partition.0);
        self.0.extend_from_slice(compare.body);
        &self.0
    }

    /// Frees the buffer if an unusually long key has made it grow.
    pub fn trim(&mut self) {
        if self.0.capacity() > Self::IDLE_CAPACITY {
            self.0 = Vec::new();
        }
    }
}
