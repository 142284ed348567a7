//! Everything that connects to the directory.
//!
//! - [`Servers`] lists the directory's servers, tracks their health, and opens a [`Connection`] to
//!   the first one that works. A [`RestartWait`] lets a request wait while none does.
//! - A [`Pool`] keeps connections that are all bound as one [`PoolIdentity`]: anonymous, or a
//!   `[[public]]` account. A request waits for a [`PoolPermit`], and then holds a connection as a
//!   [`Lease`].
//! - A [`BindPool`] keeps the connections that clients have finished with, for others' binds.
//! - A [`Feed`] is a connection on which the directory reports its changes.
//! - [`subschema`] reads the directory's schema, and a [`SubtreeReader`] every entry of a subtree.
//!
//! Whatever keeps the directory from answering is reported as a [`Failure`]. Requests and responses
//! are encoded bytes here, and nothing in this module knows of the cache.

mod accepted_binds;
mod addresses;
mod bind_pool;
mod connection;
mod demotion;
mod dialer;
mod discovery;
mod dns;
mod failure;
mod feed;
mod health;
mod identity;
mod idle;
mod lease;
mod parking;
mod pool;
mod replication;
mod restart;
mod server;
mod servers;
pub mod subschema;
mod subtree;
mod timeouts;

pub use bind_pool::BindPool;
pub use connection::{Connection, request_for_next_page};
pub use failure::Failure;
pub use feed::{Feed, FeedMessage, FeedSupport};
pub use identity::{Account, PoolIdentity};
pub use lease::{Lease, PoolPermit};
pub use pool::Pool;
pub use restart::RestartWait;
pub use server::ServerId;
pub use servers::Servers;
pub use subtree::SubtreeReader;
