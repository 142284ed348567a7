//! The searches that clients send, and the form in which their answers are compared.
//!
//! There are four kinds of lookup for each user, all based at the suffix and all equally likely.
//! They stay the same when a user is renamed or deleted.

use super::directory::Product;
use super::entries::{USERS, uid, user_dn};
use crate::dataset::zipf_picker;
use crate::support::ber::children;
use crate::support::protocol::tag;
use crate::support::{Answer, Request, SUFFIX, search};

/// How many kinds of lookup there are.
const KINDS: usize = 4;
/// The attribute list of a lookup by `uid`.
const USER_ATTRIBUTES: &str = "uid cn uidNumber gidNumber homeDirectory loginShell memberOf";

/// What an answer says, without the order of its entries, attributes and values, which LDAP leaves
/// open.
#[derive(Debug, PartialEq)]
pub struct Content(Vec<String>);

/// Builds every search that a trial sends.
pub fn all(product: Product) -> Vec<Request> {
    (0..USERS).flat_map(|user| lookups_of(product, user)).collect()
}

/// Returns a function that picks positions in `all`: the user by Zipf's law, and the kind evenly.
pub fn picker() -> impl FnMut() -> usize {
    let mut pick_user = zipf_picker(USERS, 1);
    let mut random = fastrand::Rng::with_seed(2);
    move || pick_user() * KINDS + random.usize(..KINDS)
}

/// Builds the lookups of a user, of that user's groups, of the user by either name, and of an
/// absent user.
fn lookups_of(product: Product, user: usize) -> [Request; KINDS] {
    let name = uid(user);
    let dn = user_dn(product, &name);
    let either_name = format!("(|(mail={name}@example.org)(uid={name}))");
    [
        search(SUFFIX, &format!("(uid={name})")).attributes(USER_ATTRIBUTES),
        search(SUFFIX, &format!("(member={dn})")).attributes("cn"),
        search(SUFFIX, &either_name).attributes("uid cn mail"),
        search(SUFFIX, &format!("(uid={})", uid(USERS + user))).attributes(USER_ATTRIBUTES),
    ]
}

impl Content {
    /// Reduces an answer to sorted lines: one for each DN, value, reference and result.
    pub fn of(answer: &Answer) -> Self {
        let mut lines = Vec::new();
        for response in &answer.0 {
            if response.tag() != tag::SEARCH_RESULT_ENTRY {
                lines.push(response.0.escape_ascii().to_string());
                continue;
            }

            let dn = response.field(0).escape_ascii().to_string();
            for (_, attribute) in children(&response.field(1)) {
                let fields = children(&attribute);
                let name = fields[0].1.escape_ascii();
                for (_, value) in children(&fields[1].1) {
                    lines.push(format!("{dn}: {name}: {}", value.escape_ascii()));
                }
            }
            lines.push(dn);
        }

        lines.sort();
        Self(lines)
    }
}
