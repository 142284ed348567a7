//! Stored answers, and what makes them unusable: age and writes.

mod answer;
mod change;
mod eviction;
mod held;
mod index;
mod invalidation;
mod key;
mod record;
mod replay;
pub mod snapshot;
mod store;

pub use answer::{Answer, Basis, Content, Timetable, Validator};
pub use change::Change;
pub use invalidation::{Coverage, Detail, Invalidations, Reach};
pub use key::{Key, KeyBuffer, Partition};
pub use record::Record;
pub use replay::Replay;
pub use store::Store;
