//! LDAP requests, built field by field so that tests can send what libraries would not.
//!
//! A function such as `search` or `bind` makes a `Request`, its methods change a field or add a
//! control, and a `Client` sends it.

use std::fmt;

use super::ber::{contains, element, nested, number, string};
use super::filter;
use super::protocol::{code, tag};

/// The OID of the ManageDsaIT control (RFC 3296), which treats referrals as ordinary entries.
pub const MANAGE_DSA_IT: &str = "2.16.840.1.113730.3.4.2";
/// The OID of the proxy's own control that limits the age of a cached answer.
pub const MAX_AGE: &str = "2.25.109895993003139648692296490650486845846";
/// The OID of the paged results control (RFC 2696).
pub const PAGED: &str = "1.2.840.113556.1.4.319";
/// The OID of the dereference control.
pub const DEREFERENCE: &str = "1.3.6.1.4.1.4203.666.5.16";
/// The OID of the password-policy control.
pub const PASSWORD_POLICY: &str = "1.3.6.1.4.1.42.2.27.8.5.1";
/// The OID of the proxied authorization control (RFC 4370).
pub const PROXIED_AUTHORIZATION: &str = "2.16.840.1.113730.3.4.18";
/// The OID of the sort control (RFC 2891).
pub const SORT: &str = "1.2.840.113556.1.4.473";
/// The OID of the control with which a server says whether it has sorted.
pub const SORT_RESULT: &str = "1.2.840.113556.1.4.474";
/// The OID of the sync request control (RFC 4533).
pub const SYNC: &str = "1.3.6.1.4.1.4203.1.9.1.1";
/// The OID of Active Directory's control that deletes an entry with its whole subtree.
pub const TREE_DELETE: &str = "1.2.840.113556.1.4.805";

/// The OID of Active Directory's matching rule that follows a chain of links.
pub const IN_CHAIN: &str = "1.2.840.113556.1.4.1941";

// The values of enumerated fields.
const SCOPE_BASE: u32 = 0;
const SCOPE_SUBTREE: u32 = 2;
const DEREFERENCE_NEVER: u32 = 0;
const DEREFERENCE_ALWAYS: u32 = 3;
pub const MODIFY_ADD: u32 = 0;
pub const MODIFY_DELETE: u32 = 1;
pub const MODIFY_REPLACE: u32 = 2;
const SYNC_REFRESH_AND_PERSIST: u32 = 3;

/// How many bytes of a request a failure message shows.
const BYTES_SHOWN: usize = 300;

/// One operation with its controls. The client adds the message ID when it sends it.
#[derive(Clone)]
pub struct Request {
    /// The BER tag of the operation.
    tag: u8,
    /// The operation's fields in the order of RFC 4511, each already encoded.
    fields: Vec<Vec<u8>>,
    /// The controls, each already encoded.
    controls: Vec<Vec<u8>>,
}

impl Request {
    /// Makes an operation without controls from its tag and its encoded fields.
    pub fn new(tag: u8, fields: &[Vec<u8>]) -> Self {
        Self { tag, fields: fields.to_vec(), controls: Vec::new() }
    }

    /// Encodes the operation and its controls: all that a message holds after its ID.
    pub fn body(&self) -> Vec<u8> {
        let mut body = nested(self.tag, &self.fields);
        if !self.controls.is_empty() {
            body.extend(nested(tag::CONTROLS, &self.controls));
        }
        body
    }

    /// Adds a control.
    pub fn control(mut self, oid: &str, is_critical: bool, value: Option<Vec<u8>>) -> Self {
        let criticality = if is_critical { element(tag::BOOLEAN, [0xff]) } else { Vec::new() };
        let value = value.map(string).unwrap_or_default();
        self.controls.push(nested(tag::SEQUENCE, &[string(oid), criticality, value]));
        self
    }

    /// Adds the paged results control (RFC 2696). The first page has an empty cookie.
    pub fn page(self, size: u32, cookie: &[u8]) -> Self {
        let value = nested(tag::SEQUENCE, &[number(tag::INTEGER, size), string(cookie)]);
        self.control(PAGED, false, Some(value))
    }

    /// Adds the proxy's own control that limits the age of a cached answer. `seconds` is sent as
    /// written, so that a test can give a malformed value.
    pub fn max_age(self, seconds: &str) -> Self {
        self.control(MAX_AGE, true, Some(seconds.into()))
    }

    /// Adds the sort control (RFC 2891), to order by one attribute while ignoring case.
    pub fn sorted_by(self, attribute: &str) -> Self {
        let case_ignore_ordering = element(tag::ORDERING_RULE, "2.5.13.3");
        let key = nested(tag::SEQUENCE, &[string(attribute), case_ignore_ordering]);
        self.control(SORT, true, Some(nested(tag::SEQUENCE, &[key])))
    }

    /// Adds the dereference control, which asks for `attributes` of each entry that `link` names.
    /// Their names are separated by spaces.
    pub fn dereferencing(self, link: &str, attributes: &str) -> Self {
        let names: Vec<_> = attributes.split(' ').map(string).collect();
        let spec = nested(tag::SEQUENCE, &[string(link), nested(tag::SEQUENCE, &names)]);
        self.control(DEREFERENCE, false, Some(nested(tag::SEQUENCE, &[spec])))
    }

    /// Tells whether the request has the sort control.
    pub fn is_sorted(&self) -> bool {
        self.controls.iter().any(|control| contains(control, SORT))
    }

    /// Makes a search RFC 4533's refreshAndPersist, which never ends.
    pub fn persistent(self) -> Self {
        let mode = number(tag::ENUMERATED, SYNC_REFRESH_AND_PERSIST);
        self.control(SYNC, true, Some(nested(tag::SEQUENCE, &[mode])))
    }

    /// Replaces field number `index`, from 0, with these encoded bytes.
    pub fn field(mut self, index: usize, field: Vec<u8>) -> Self {
        self.fields[index] = field;
        self
    }

    /// Sets a search's scope: 0 for the base, 1 for one level, 2 for the subtree.
    pub fn scope(self, scope: u32) -> Self {
        self.field(1, number(tag::ENUMERATED, scope))
    }

    /// Makes a search dereference all aliases.
    pub fn following_aliases(self) -> Self {
        self.field(2, number(tag::ENUMERATED, DEREFERENCE_ALWAYS))
    }

    /// Sets the most entries that a search may return.
    pub fn size_limit(self, limit: u32) -> Self {
        self.field(3, number(tag::INTEGER, limit))
    }

    /// Sets a search's time limit, in seconds.
    pub fn time_limit(self, limit: u32) -> Self {
        self.field(4, number(tag::INTEGER, limit))
    }

    /// Makes a search ask for attribute names without their values.
    pub fn types_only(self) -> Self {
        self.field(5, element(tag::BOOLEAN, [0xff]))
    }

    /// Sets a search's attribute list. `names` are separated by spaces.
    pub fn attributes(self, names: &str) -> Self {
        let names: Vec<_> = names.split_whitespace().map(string).collect();
        self.field(7, nested(tag::SEQUENCE, &names))
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let body = self.body();
        write!(f, "{}", body[..body.len().min(BYTES_SHOWN)].escape_ascii())
    }
}

/// Builds a subtree search with no limits and no attribute list.
pub fn search(base: &str, filter_text: &str) -> Request {
    let scope = number(tag::ENUMERATED, SCOPE_SUBTREE);
    let aliases = number(tag::ENUMERATED, DEREFERENCE_NEVER);
    let size_limit = number(tag::INTEGER, 0);
    let time_limit = number(tag::INTEGER, 0);
    let types_only = element(tag::BOOLEAN, [0]);
    let filter = filter::encode(filter_text);
    let attributes = nested(tag::SEQUENCE, &[]);

    Request::new(
        tag::SEARCH_REQUEST,
        &[string(base), scope, aliases, size_limit, time_limit, types_only, filter, attributes],
    )
}

/// Builds the base search for the entry `dn`.
pub fn read(dn: &str) -> Request {
    search(dn, "(objectClass=*)").scope(SCOPE_BASE)
}

/// Builds a simple bind.
pub fn bind(name: &str, password: impl AsRef<[u8]>) -> Request {
    let version = number(tag::INTEGER, 3);
    Request::new(
        tag::BIND_REQUEST,
        &[version, string(name), element(tag::SIMPLE_PASSWORD, password)],
    )
}

/// Builds a SASL bind without credentials.
pub fn sasl_bind(mechanism: &str) -> Request {
    bind("", "").field(2, nested(tag::SASL_CREDENTIALS, &[string(mechanism)]))
}

/// Builds an unbind, which gets no response.
pub fn unbind() -> Request {
    Request::new(tag::UNBIND_REQUEST, &[])
}

/// Builds an add. `classes` are separated by spaces. `attributes` are written `name: value; name:
/// value`, with one value for each name.
pub fn add(dn: &str, classes: &str, attributes: &str) -> Request {
    let mut list: Vec<_> =
        attribute_pairs(attributes).map(|(name, value)| attribute(name, &[value])).collect();
    list.push(attribute("objectClass", &classes.split(' ').collect::<Vec<_>>()));
    Request::new(tag::ADD_REQUEST, &[string(dn), nested(tag::SEQUENCE, &list)])
}

/// Builds the add of `uid` under ou=people, with more classes and attributes after the usual ones.
pub fn add_person(uid: &str, classes: &str, attributes: &str) -> Request {
    let classes = format!("inetOrgPerson {classes}");
    let attributes = format!("uid: {uid}; cn: {uid}; sn: old; {attributes}");
    add(&person(uid), classes.trim(), attributes.trim_end_matches("; "))
}

/// Returns the DN of `uid` under ou=people.
pub fn person(uid: &str) -> String {
    format!("uid={uid},{}", super::PEOPLE)
}

/// Builds a modify that replaces the values of the attribute `name`.
pub fn replace(dn: &str, name: &str, values: &[impl AsRef<[u8]>]) -> Request {
    modify(dn, &[modification(MODIFY_REPLACE, name, values)])
}

/// Builds one modify that replaces several attributes, which are written as for `add`.
pub fn replace_all(dn: &str, attributes: &str) -> Request {
    let replacement = |(name, value)| modification(MODIFY_REPLACE, name, &[value]);
    modify(dn, &attribute_pairs(attributes).map(replacement).collect::<Vec<_>>())
}

/// Builds the modify that adds one member to a group.
pub fn join(group: &str, member: &str) -> Request {
    modify_values(group, "member", &[], &[member])
}

/// Builds the modify that takes one member out of a group.
pub fn leave(group: &str, member: &str) -> Request {
    modify_values(group, "member", &[member], &[])
}

/// Builds the modify that deletes some values of the attribute `name`, and then adds others.
pub fn modify_values(dn: &str, name: &str, deleted: &[&str], added: &[&str]) -> Request {
    let mut changes = Vec::new();
    for (operation, values) in [(MODIFY_DELETE, deleted), (MODIFY_ADD, added)] {
        if !values.is_empty() {
            changes.push(modification(operation, name, values));
        }
    }
    modify(dn, &changes)
}

/// Builds a modify from `changes`, each of which is a [`modification`].
pub fn modify(dn: &str, changes: &[Vec<u8>]) -> Request {
    Request::new(tag::MODIFY_REQUEST, &[string(dn), nested(tag::SEQUENCE, changes)])
}

/// Encodes one change in a modify. `operation` is its number in RFC 4511.
pub fn modification(operation: u32, name: &str, values: &[impl AsRef<[u8]>]) -> Vec<u8> {
    nested(tag::SEQUENCE, &[number(tag::ENUMERATED, operation), attribute(name, values)])
}

/// Splits `name: value; name: value` into names and values.
pub fn attribute_pairs(attributes: &str) -> impl Iterator<Item = (&str, &str)> {
    attributes.split("; ").map(|pair| pair.split_once(": ").unwrap())
}

/// Builds the delete of the entry `dn`.
pub fn delete(dn: &str) -> Request {
    Request::new(tag::DELETE_REQUEST, &[dn.into()])
}

/// Builds a modify DN that keeps the entry's parent and deletes its old RDN.
pub fn rename(dn: &str, new_rdn: &str) -> Request {
    let delete_old_rdn = element(tag::BOOLEAN, [0xff]);
    Request::new(tag::MODIFY_DN_REQUEST, &[string(dn), string(new_rdn), delete_old_rdn])
}

/// Builds a compare, which asks whether the attribute `name` of an entry has this value.
pub fn compare(dn: &str, name: &str, value: &str) -> Request {
    let assertion = nested(tag::SEQUENCE, &[string(name), string(value)]);
    Request::new(tag::COMPARE_REQUEST, &[string(dn), assertion])
}

/// Builds the abandon of the request with the message ID `id`.
pub fn abandon(id: u32) -> Request {
    // The operation holds the bare content of the number, without its tag and length.
    let content = number(tag::INTEGER, id)[2..].to_vec();
    Request::new(tag::ABANDON_REQUEST, &[content])
}

/// Builds an extended operation. `value` is already encoded.
pub fn extended(oid: &str, value: Option<Vec<u8>>) -> Request {
    let value = value.map(|value| element(tag::REQUEST_VALUE, value)).unwrap_or_default();
    Request::new(tag::EXTENDED_REQUEST, &[element(tag::REQUEST_NAME, oid), value])
}

/// Builds the Cancel operation (RFC 3909) for the request with the message ID `id`.
pub fn cancel(id: u32) -> Request {
    extended("1.3.6.1.1.8", Some(nested(tag::SEQUENCE, &[number(tag::INTEGER, id)])))
}

/// Builds the Password Modify operation (RFC 3062), for the entry `dn` or else for its sender.
pub fn password_modify(dn: Option<&str>, password: &str) -> Request {
    const USER_IDENTITY: u8 = 0x80;
    const NEW_PASSWORD: u8 = 0x82;

    let identity = dn.map(|dn| element(USER_IDENTITY, dn)).unwrap_or_default();
    let value = nested(tag::SEQUENCE, &[identity, element(NEW_PASSWORD, password)]);
    extended("1.3.6.1.4.1.4203.1.11.1", Some(value))
}

/// Builds the Refresh operation (RFC 2589), which gives a dynamic entry a new time to live.
pub fn refresh_dynamic(dn: &str, seconds: u32) -> Request {
    const ENTRY_NAME: u8 = 0x80;
    const REQUEST_TTL: u8 = 0x81;

    let value = nested(tag::SEQUENCE, &[element(ENTRY_NAME, dn), number(REQUEST_TTL, seconds)]);
    extended("1.3.6.1.4.1.1466.101.119.1", Some(value))
}

/// Builds the "Who am I?" operation (RFC 4532).
pub fn who_am_i() -> Request {
    extended("1.3.6.1.4.1.4203.1.11.3", None)
}

/// Builds the StartTLS operation.
pub fn start_tls() -> Request {
    extended("1.3.6.1.4.1.1466.20037", None)
}

/// Builds a final response with this tag and code, for a relay to send in the directory's place.
pub fn result(tag: u8, code: u32) -> Request {
    Request::new(tag, &[number(tag::ENUMERATED, code), string(""), string("")])
}

/// Builds an unsolicited notification other than a Notice of Disconnection, for a relay to send.
pub fn notification() -> Request {
    let success = number(tag::ENUMERATED, code::SUCCESS);
    let name = element(tag::RESPONSE_NAME, "1.3.6.1.1.21.4");
    Request::new(tag::EXTENDED_RESPONSE, &[success, string(""), string(""), name])
}

/// Encodes an attribute with its values, as it appears in an entry, an add or a modify.
pub fn attribute(name: &str, values: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let values: Vec<_> = values.iter().map(string).collect();
    nested(tag::SEQUENCE, &[string(name), nested(tag::SET, &values)])
}

/// Encodes a password as Active Directory wants it in `unicodePwd`: quoted, in UTF-16.
pub fn unicode_password(password: &str) -> Vec<u8> {
    format!("\"{password}\"").encode_utf16().flat_map(u16::to_le_bytes).collect()
}
