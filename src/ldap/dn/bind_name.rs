//! Compares the names in simple binds, which need not be DNs.
//!
//! The operator lists some accounts as `[[public]]`. What such an account reads is cached in a
//! partition of its own, and served to every client that has bound as it. This file decides whether
//! a client's bind name is one of those accounts. A false match would show the client someone
//! else's data, so an unclear case counts as a different account.

use super::{Ava, Dn, NamingType};
use crate::ldap::ber;

/// The types whose aliases and OIDs [`BindName::canonical`] replaces by these short names. Stored
/// formats depend on this list, so it must not change.
const RESOLVED_TYPES: [&str; 5] = ["cn", "o", "ou", "uid", "dc"];

/// The name of an account, such as a DN, `DOMAIN\user` or `user@realm`.
pub struct BindName {
    /// The name as it was written.
    text: Vec<u8>,
    /// The name as a DN. It is `None` if the text is no DN, or is a spelling that servers read in
    /// different ways.
    dn: Option<Dn>,
}

impl BindName {
    /// Takes a name from a bind request or from the configuration. Any bytes are accepted.
    pub fn of(text: &[u8]) -> Self {
        Self { text: text.to_vec(), dn: Dn::parse(text) }
    }

    /// Returns the name as it was written.
    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// Returns whether the two names are surely the same account: no server could take them for
    /// different ones.
    pub fn is_same_account(&self, other: &Self) -> bool {
        if let (Some(dn), Some(other_dn)) = (&self.dn, &other.dn) {
            return dn == other_dn;
        }

        let may_be_a_dn = self.text.contains(&b'=');
        if may_be_a_dn {
            // It is not known how a server reads it, so only the very same bytes are safe.
            self.text == other.text
        } else {
            // Active Directory's other forms of a name ignore case.
            self.text.eq_ignore_ascii_case(&other.text)
        }
    }

    /// Returns bytes that are the same for all likely spellings of this name.
    ///
    /// They tell the operator's accounts apart. They may join names that a server separates, so
    /// they must never decide who a client is. Stored formats (snapshots, and the keys in Redis)
    /// depend on them, so the encoding must not change.
    pub fn canonical(&self) -> Vec<u8> {
        let mut out = Vec::new();

        // A name that is no DN becomes one BER string.
        let Some(Dn(rdns)) = Dn::parse_leniently(&self.text) else {
            ber::put(&mut out, ber::OCTET_STRING, &self.text.to_ascii_lowercase());
            return out;
        };

        // A DN becomes one BER set for each RDN, root first.
        for rdn in &rdns {
            let mut pairs: Vec<_> = rdn.iter().map(canonical_pair).collect();
            pairs.sort();
            ber::nest(&mut out, ber::SET, |out| {
                for (name, value) in pairs {
                    ber::put(out, ber::OCTET_STRING, name.as_bytes());
                    ber::put(out, ber::OCTET_STRING, value.as_bytes());
                }
            });
        }
        out
    }
}

/// Returns the canonical type and value of one `type=value` of a DN. The type is resolved if it is
/// among [`RESOLVED_TYPES`], and the value is in ASCII lower case whatever its type.
fn canonical_pair(ava: &Ava) -> (&str, String) {
    let name = match NamingType::of(&ava.name).map(NamingType::short_name) {
        Some(short_name) if RESOLVED_TYPES.contains(&short_name) => short_name,
        _ => &ava.name,
    };
    (name, ava.value.to_ascii_lowercase())
}

/// Returns the part of a bind name by which people call the account: `ann` for `uid=ann,…`,
/// `ann@example.org` and `EXAMPLE\ann`. It ignores escapes, so it is only a guess.
pub fn short_name(name: &[u8]) -> &[u8] {
    let first = name.split(|byte| b",@".contains(byte)).next().unwrap_or_default();
    first.rsplit(|byte| b"=\\".contains(byte)).next().unwrap_or_default().trim_ascii()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ambiguous_spelling_matches_only_itself() {
        for (own, other, is_same) in [
            ("CN=Nss, dc=org", "cn=nss,dc=org", true),
            (r"CORP\Nss", r"corp\nss", true),
            (r#"cn="ns\73""#, r#"cn="ns\73""#, true),
            (r#"cn="ns\73""#, "cn=nss", false),
            (r#"site="A""#, r#"site="a""#, false),
            ("site=A", "site=a", false),
            ("commonName=nss", "cn=nss", false),
        ] {
            let own = BindName::of(own.as_bytes());
            let other = BindName::of(other.as_bytes());
            assert_eq!([own.is_same_account(&other), other.is_same_account(&own)], [is_same; 2]);
        }
    }

    #[test]
    fn the_canonical_form_is_that_of_the_stored_formats() {
        let canonical = |text: &str| BindName::of(text.as_bytes()).canonical();
        assert_eq!(
            canonical(r#"Site=A+OID.2.5.4.3="B";localityName=C"#),
            b"\x31\x11\x04\x0clocalityname\x04\x01c\x31\x10\x04\x02cn\x04\x01b\x04\x04site\x04\x01a"
        );
        assert_eq!(canonical("Nss@Corp"), b"\x04\x08nss@corp");
    }
}
