//! What the directory defines, as far as it decides which answers a change alters: attribute types,
//! object classes, aliases, dynamic groups, and the entries of the public accounts.

mod cache;

mod role;
mod survey;

mod types;

mod attribute;

mod names;

pub use attribute::{Attribute, AttributeId, Kind, Matching};
pub use cache::{SchemaCache, SchemaSource};
pub use role::{Role, is_account};
pub use survey::account_search;
pub use types::Schema;
