//! Writes and reads the lists in the stored forms of changes and listings.
//!
//! Integers are big-endian. docs/formats.md describes the formats.

use bytes::{Buf, BufMut};

use crate::cache::Partition;

/// Appends the number of `items` in 4 bytes, and then each as `put` writes it.
pub fn put_list<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    mut put: impl FnMut(&mut Vec<u8>, T),
) {
    let count_at = out.len();
    out.put_u32(0);

    let mut count: u32 = 0;
    for item in items {
        put(out, item);
        count += 1;
    }
    out[count_at..count_at + 4].copy_from_slice(&count.to_be_bytes());
}

/// Takes what [`put_list`] wrote from the front of `bytes`. `take` must consume at least one byte,
/// so that the input bounds the list.
pub fn take_list<T>(
    bytes: &mut &[u8],
    mut take: impl FnMut(&mut &[u8]) -> Option<T>,
) -> Option<Vec<T>> {
    let count = take_u32(bytes)?;
    (0..count).map(|_| take(bytes)).collect()
}

/// Appends the length of `content` in 4 bytes, and then `content`.
pub fn put_bytes(out: &mut Vec<u8>, content: &[u8]) {
    out.put_u32(content.len() as u32);
    out.put_slice(content);
}

/// Takes what [`put_bytes`] wrote from the front of `bytes`.
pub fn take_bytes<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_u32(bytes)?;
    bytes.split_off(..len as usize)
}

/// Takes one byte from the front of `bytes`.
pub fn take_u8(bytes: &mut &[u8]) -> Option<u8> {
    bytes.try_get_u8().ok()
}

/// Takes one byte from the front of `bytes`, and tells whether it is not zero.
pub fn take_bool(bytes: &mut &[u8]) -> Option<bool> {
    Some(take_u8(bytes)? != 0)
}

/// Takes an integer of 4 bytes from the front of `bytes`.
pub fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    bytes.try_get_u32().ok()
}

/// Takes an integer of 8 bytes from the front of `bytes`.
pub fn take_u64(bytes: &mut &[u8]) -> Option<u64> {
    bytes.try_get_u64().ok()
}

/// Takes the 8 bytes of a partition from the front of `bytes`.
pub fn take_partition(bytes: &mut &[u8]) -> Option<Partition> {
    Some(Partition(take_u64(bytes)?.to_be_bytes()))
}
