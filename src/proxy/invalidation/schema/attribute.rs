//! One attribute type, reduced to the facts that invalidation needs.
//!
//! A *link* is an attribute whose values name other entries. A server may keep a *back link* to it
//! in each entry that it names, as `memberOf` is for `member`. A server may also repair a link when
//! the entry that it names is deleted or renamed.

use super::names;
use crate::ldap::{Definition, has_secret_name};
use crate::policy::DNS_ATTRIBUTES;
use crate::proxy::invalidation::hash::short_hash;

/// What all the standard syntaxes' OIDs start with (RFC 4517).
const STANDARD_SYNTAX: &str = "1.3.6.1.4.1.1466.115.121.1.";
/// What the OIDs of Active Directory's syntaxes start with.
const MICROSOFT_SYNTAX: &str = "1.2.840.113556.1.4.";
/// The syntax of `entryUUID` (RFC 4530).
const UUID_SYNTAX: &str = "1.3.6.1.1.16.1";

/// The equality rules that join no values whose letters and digits differ, in lower case.
const PLAIN_RULES: &[&str] = &[
    "booleanmatch",
    "caseexactia5match",
    "caseexactmatch",
    "caseignoreia5match",
    "caseignorematch",
    "integermatch",
    "numericstringmatch",
    "telephonenumbermatch",
    "uuidmatch",
];

/// The hash of an attribute type's OID, or of its name if the schema lacks it.
pub type AttributeId = u32;

/// The facts about one attribute type.
#[derive(Clone, Copy, Debug)]
pub struct Attribute {
    pub id: AttributeId,
    pub kind: Kind,
    pub matching: Matching,
    /// Whether the schema has it. If not, it may be another name for any attribute.
    pub is_known: bool,
    /// Whether `+` brings it, and not `*`.
    pub is_operational: bool,
    /// Whether the server gives it its values, so that an entry may have it whatever its classes.
    pub is_derived: bool,
    /// Whether it lists a group's members, as `member` does.
    pub lists_members: bool,
    /// Whether it lists an entry's groups, as `memberOf` does.
    pub lists_groups: bool,
    /// Whether a change to it may alter other entries, or who may read them.
    pub is_definition: bool,
    /// Whether a change to it may alter any attribute of its entry.
    pub affects_whole_entry: bool,
    /// Whether it decides for how long its entry may be cached.
    pub decides_lifetime: bool,
    /// Whether clients usually look up one entry or a few by it.
    pub is_identifying: bool,
    /// Whether it records a successful login, and nothing else.
    pub is_login_stamp: bool,
    /// Whether its values change while its entry does not.
    pub is_volatile: bool,
    /// Whether one of its names, or of its supertypes', suggests a password. Nothing that is
    /// derived from its values then goes to Redis, and no compare of it is cached.
    pub is_secret: bool,
}

/// What makes an attribute change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// It changes when a client changes it.
    Ordinary,
    /// It is a link or a back link, so it also changes with the entries that it names.
    Link,
    /// It is a change stamp, such as `modifyTimestamp`, and changes with any other attribute.
    Stamp,
    /// It is a password, or the server maintains it, as it does the time of the last login.
    State,
}

/// How the values of an attribute are hashed, so that equal ones have the same hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Matching {
    /// By the letters and digits of the text.
    Text,
    /// By the number, if it is written in the usual way.
    Integer,
    /// As a DN.
    Name,
    /// By the object class that the value names.
    Class,
    /// They are not hashed, since they are secret or their matching rule is not understood.
    Opaque,
}

impl Attribute {
    /// Describes the first type in `chain`, which goes on with its supertypes.
    pub(super) fn new(chain: &[&Definition]) -> Self {
        let own = chain[0];
        let has_name = |definition: &Definition, list: &[&str]| {
            definition.names.iter().any(|name| list.contains(&name.as_str()))
        };
        let is = |list: &[&str]| has_name(own, list);
        let inherits = |list: &[&str]| chain.iter().any(|member| has_name(member, list));
        let has_part = |parts: &[&str]| {
            own.names.iter().any(|name| parts.iter().any(|part| name.contains(part)))
        };

        let is_derived = own.is_operational || own.is_read_only || own.is_collective;
        let syntax = chain.iter().find_map(|member| member.syntax.as_deref());
        let equality = chain.iter().find_map(|member| member.equality.as_deref());
        let by_syntax = matching_of(syntax.unwrap_or_default(), equality);
        let is_secret = by_syntax != Matching::Name
            && chain.iter().flat_map(|it| &it.names).any(|name| has_secret_name(name.as_bytes()));

        let matching = if is(&["objectclass"]) {
            Matching::Class
        } else if is_secret || is(&["objectcategory"]) {
            // Active Directory takes the name of a class for the DN of its category.
            Matching::Opaque
        } else {
            by_syntax
        };
        let kind = if is(names::STAMPS) {
            Kind::Stamp
        } else if by_syntax == Matching::Name && !is(names::NOT_LINKS) {
            Kind::Link
        } else if is_derived || has_part(names::ACCOUNT_STATE_PARTS) {
            Kind::State
        } else {
            Kind::Ordinary
        };

        let is_dns_data = |name: &String| {
            DNS_ATTRIBUTES.iter().any(|attribute| attribute.eq_ignore_ascii_case(name))
        };
        Self {
            id: oid_hash(own),
            kind,
            matching,
            // Active Directory's `anr` stands for many attributes.
            is_known: !is(&["anr"]),
            is_operational: own.is_operational,
            is_derived,
            lists_members: inherits(names::MEMBER_LISTS),
            lists_groups: is(names::GROUP_LISTS),
            is_definition: is(names::DEFINITIONS) || own.is_collective,
            affects_whole_entry: is(names::AFFECT_WHOLE_ENTRY),
            decides_lifetime: is(names::LIFETIMES) || own.names.iter().any(is_dns_data),
            is_identifying: is(names::IDENTIFYING),
            is_login_stamp: is(names::LOGIN_STAMPS),
            is_volatile: is(names::VOLATILE) || is(names::SUBORDINATES),
            is_secret,
        }
    }

    /// Describes an attribute that the schema lacks, by its `name` in lower case. Servers leave
    /// some of their own out.
    pub(super) fn unknown(name: String) -> Self {
        let definition =
            Definition { names: vec![name], is_read_only: true, ..Definition::default() };
        let attribute = Self::new(&[&definition]);

        let name = definition.names[0].as_str();
        let is_link = attribute.lists_members || names::COMMON_LINKS.contains(&name);
        let kind = if is_link { Kind::Link } else { attribute.kind };
        Self { kind, is_known: false, matching: Matching::Opaque, ..attribute }
    }

    /// Tells whether it holds an entry's data, unlike a change stamp or an account's state.
    pub fn is_data(self) -> bool {
        matches!(self.kind, Kind::Ordinary | Kind::Link)
    }

    /// Tells whether it is a link or a back link.
    pub fn is_link(self) -> bool {
        self.kind == Kind::Link
    }
}

/// Hashes a definition's OID, which is the first of its names.
pub(super) fn oid_hash(definition: &Definition) -> u32 {
    short_hash([&definition.names[0]])
}

/// Returns how values of this syntax and equality rule can be hashed. Active Directory names no
/// rules.
fn matching_of(syntax: &str, equality: Option<&str>) -> Matching {
    // A length limit in braces may follow the OID.
    let oid = syntax.split('{').next().unwrap_or_default();

    let matching = match (oid.strip_prefix(STANDARD_SYNTAX), oid.strip_prefix(MICROSOFT_SYNTAX)) {
        // DN, and Name and Optional UID. Active Directory's DN-Binary, DN-String and OR-Name.
        (Some("12" | "34"), _) | (_, Some("903" | "904" | "1221")) => return Matching::Name,
        // Boolean, Country, Directory, IA5, Numeric and Printable String, and Telephone Number.
        (Some("7" | "11" | "15" | "26" | "36" | "44" | "50"), _) => Matching::Text,
        // Active Directory's strings that ignore case, and that do not.
        (_, Some("905" | "1362")) => Matching::Text,
        (Some("27"), _) | (_, Some("906")) => Matching::Integer,
        _ if oid == UUID_SYNTAX => Matching::Text,
        _ => Matching::Opaque,
    };
    if equality.is_none_or(|rule| PLAIN_RULES.contains(&rule)) {
        matching
    } else {
        Matching::Opaque
    }
}
