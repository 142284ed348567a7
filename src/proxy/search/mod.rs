//! A search's path, from the request to the responses.
//!
//! The client's task asks the [`Router`], which serves a hit at once. For a miss it returns a
//! [`Job`], which runs in a task of its own: it joins a fetch of the same search or starts one,
//! records the responses as they pass, and sends them back through a [`reply::Reply`].
//!
//! The modules are listed from the top down, and each imports only from those below it.

// Decides where a search goes.
mod route;

mod job;

// Answers a miss.
mod miss;

mod update;

mod fetch;

// Answers lookups from a preloaded table.
mod index;

// Turns the directory's responses into what the client asked for, and into a stored answer.
mod recording;

mod strip;

mod probe;
mod targets;

// Spares a fetch.
mod fleet_cache;
mod shared_fetch;

// Reads and writes the store under the current rules.
mod cache_view;

mod plan;

// Carries responses to the client's task, within bounds.
mod inbox;

mod reply;

mod pin;
mod quota;

mod budget;

pub use budget::Budgets;
pub use cache_view::CacheView;
pub use fleet_cache::FleetCache;
pub use inbox::Inbox;
pub use index::{IndexReport, Indexes, LoadedIndex, LookupBuffer};
pub use job::Job;
pub use miss::MissHandler;
pub use pin::{PinnedAnswer, PinnedAnswers};
pub use plan::{Plan, Planner};
pub use quota::{ClientQuota, SendPermit};
pub use recording::Recorder;
pub use reply::{Delivery, FetchMessage, PausedFetch};
pub use route::{Requester, Route, Router};
pub use shared_fetch::SharedFetches;
pub use update::{REFRESH_TICK, Updater};
