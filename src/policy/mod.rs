//! Decides whether a search may be cached, what to ask the directory for, and how long its answer
//! lives. Everything here is a pure function, with no sockets and no clock.

mod dns;
mod lifetime;
pub mod propagation;
mod result;
mod revalidation;
pub mod root_dse;
mod route;
mod rules;
mod selection;

pub use dns::ATTRIBUTES as DNS_ATTRIBUTES;
pub use lifetime::EntryLifetime;
pub use result::{is_complete, is_transient_error};
pub use revalidation::{CHANGE_STAMPS, ValidatorBuilder};
pub use route::{
    MAX_SEARCH_SIZE, bypass_reason, bypassing_control, compare_bypass_reason, is_known_control,
    may_cache_dereferencing, needs_own_connection,
};
pub use rules::{EffectiveRule, Rules};
pub use selection::{AttributeAction, ProbeQuestion, Selection};
