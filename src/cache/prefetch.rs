//! Brings memory into the CPU's cache before it is needed.
//!
//! The instruction for that needs `unsafe`. An ordinary read whose result nothing waits for does
//! nearly the same.

use std::hint::black_box;

/// The bytes that a CPU reads from memory at once.
const CACHE_LINE: usize = 64;

/// The most bytes of one buffer that are prefetched. The CPU reads further ones ahead by itself.
const MAX_SIZE: usize = 8 * CACHE_LINE;

/// Prefetches the start of `bytes`.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    let start = &bytes[..bytes.len().min(MAX_SIZE)];
    let mut sum = start.last().copied().unwrap_or(0);
    let mut offset = 0;
    while let Some(byte) = start.get(offset) {
        sum ^= byte;
        offset += CACHE_LINE;
    }
    black_box(sum);
}
