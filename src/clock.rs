//! The clock on which the ages and lifetimes of cached answers are measured.
//!
//! A [`Time`] is a reading of this clock. It is not a date, and means nothing on another machine or
//! after a reboot. Snapshots and Redis therefore hold durations, such as an answer's age, in the
//! encoding of [`put_duration`].

use std::ops::{Add, Sub};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::{Buf, BufMut};
use rustix::time::{ClockId, clock_gettime};

/// The seconds that are added to each reading, about 34 years. The system's clock starts at boot,
/// so this leaves room for the times of answers that were fetched before the machine booted.
const HEADROOM_SECS: u64 = 1 << 30;

const NANOS_PER_SEC: u64 = 1_000_000_000;

/// A moment, in nanoseconds on a clock that never steps back.
///
/// Unlike `Instant`, it keeps counting while a Linux machine is suspended, fits an atomic, and can
/// be made up by a test. Adding or subtracting a duration saturates at [`Self::NEVER`] and
/// [`Self::ZERO`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    /// A time that is earlier than any reading of the clock. It is also the default.
    pub const ZERO: Self = Self(0);

    /// A time that is later than any reading of the clock.
    pub const NEVER: Self = Self(u64::MAX);

    /// Reads the clock.
    pub fn now() -> Self {
        // Linux's monotonic clock stops while the machine is suspended. Its boot clock runs on.
        #[cfg(target_os = "linux")]
        let now = clock_gettime(ClockId::Boottime);
        #[cfg(not(target_os = "linux"))]
        let now = clock_gettime(ClockId::Monotonic);

        let seconds = HEADROOM_SECS + now.tv_sec as u64;
        Self(seconds * NANOS_PER_SEC + now.tv_nsec as u64)
    }

    /// Returns how long after `earlier` this time is, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    /// Makes up a time for a test, this many seconds after [`Self::ZERO`].
    #[cfg(test)]
    pub fn at(seconds: u64) -> Self {
        Self::ZERO + Duration::from_secs(seconds)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(saturating_nanos(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(saturating_nanos(duration)))
    }
}

/// The latest time at which something happened, which threads read and advance without a lock. It
/// starts at [`Time::ZERO`], and goes back only if it is reset.
#[derive(Debug, Default)]
pub struct AtomicTime(AtomicU64);

impl AtomicTime {
    /// Returns the latest time that has been given to [`Self::advance`].
    pub fn get(&self) -> Time {
        Time(self.0.load(Ordering::SeqCst))
    }

    /// Moves the time forward to `to`. Does nothing if it is already that late.
    pub fn advance(&self, to: Time) {
        self.0.fetch_max(to.0, Ordering::SeqCst);
    }

    /// Sets the time back to [`Time::ZERO`].
    pub fn reset(&self) {
        self.0.store(0, Ordering::SeqCst);
    }
}

/// Appends a duration as the stored formats have it: 8 bytes of nanoseconds, big-endian.
pub fn put_duration(out: &mut Vec<u8>, duration: Duration) {
    out.put_u64(saturating_nanos(duration));
}

/// Takes what [`put_duration`] wrote from the front of `bytes`. Returns `None` if it is cut off.
pub fn take_duration(bytes: &mut &[u8]) -> Option<Duration> {
    bytes.try_get_u64().ok().map(Duration::from_nanos)
}

/// Returns a duration in nanoseconds, or `u64::MAX` if it is too long for that (584 years).
#[inline]
fn saturating_nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
