//! The cache's data: answers, their keys, and the store that holds them in memory.
//!
//! An [`Answer`] is all the responses to one search, and a [`Key`] names that search. The [`Store`]
//! holds answers within a size limit, and a [`Replay`] sends one to a client. To leave the process,
//! for Redis or for a [`snapshot`], an answer is encoded as a [`SavedAnswer`].
//!
//! Nothing here decides whether an answer may be served. `policy` works out its lifetime, and
//! `proxy::invalidation` tells whether a change to the directory has made it unusable.

mod answer;
mod eviction;
mod fallback;
mod key;
mod map;
mod prefetch;
mod refresh_queue;
mod replay;
mod saved;
pub mod snapshot;
mod store;
mod tags;

pub use answer::{Answer, Content, Expiry, LifetimeSummary, StatedLifetime, Validator};
pub use fallback::{Fallback, FeedLiveness};
pub use key::{Key, KeyBuffer, Partition};
pub use prefetch::prefetch;
pub use refresh_queue::RefreshQueue;
pub use replay::{Replay, count_down, is_counted_down};
pub use saved::SavedAnswer;
pub use store::{Reservation, Store};
pub use tags::{BYTES_PER_REFERENCE, Tag, Tags};
