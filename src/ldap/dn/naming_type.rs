//! The standard attribute types that name entries (RFC 4519 and RFC 4524).

/// Each type's names and its OID. All hold text, and ignore letter case in every schema.
const TYPES: [&[&str]; 12] = [
    &["cn", "commonname", "2.5.4.3"],
    &["dc", "domaincomponent", "0.9.2342.19200300.100.1.25"],
    &["ou", "organizationalunitname", "2.5.4.11"],
    &["uid", "userid", "0.9.2342.19200300.100.1.1"],
    &["o", "organizationname", "2.5.4.10"],
    &["c", "countryname", "2.5.4.6"],
    &["l", "localityname", "2.5.4.7"],
    &["st", "stateorprovincename", "2.5.4.8"],
    &["street", "streetaddress", "2.5.4.9"],
    &["sn", "surname", "2.5.4.4"],
    &["givenname", "gn", "2.5.4.42"],
    &["mail", "rfc822mailbox", "0.9.2342.19200300.100.1.3"],
];

/// A type whose matching rule is known without reading the schema.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct NamingType(usize);

impl NamingType {
    pub const CN: Self = Self(0);

    /// `name` must be in lower case.
    pub fn of(name: &str) -> Option<Self> {
        TYPES.iter().position(|names| names.contains(&name)).map(Self)
    }

    pub fn short_name(self) -> &'static str {
        TYPES[self.0][0]
    }
}
