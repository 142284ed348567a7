//! The name in a simple bind, which need not be a DN.

use super::{Ava, Dn, NamingType};
use crate::ldap::ber;

/// The types whose aliases the canonical form resolves. Stored formats depend on this list.
const RESOLVED_TYPES: [&str; 5] = ["cn", "o", "ou", "uid", "dc"];

/// A name as it was written, such as a DN, `DOMAIN\user` or `user@realm`.
pub struct BindName {
    text: Vec<u8>,
    /// Absent if it is no DN, or its spelling is in doubt.
    dn: Option<Dn>,
}

impl BindName {
    pub fn of(text: &[u8]) -> Self {
        Self { text: text.to_vec(), dn: Dn::parse(text) }
    }

    /// Whether no server could take the two for different accounts.
    pub fn is_surely(&self, other: &Self) -> bool {
        match (&self.dn, &other.dn) {
            (Some(own), Some(its)) => own == its,
            // Active Directory's other forms of a name ignore case.
            _ if !self.text.contains(&b'=') => self.text.eq_ignore_ascii_case(&other.text),
            _ => self.text == other.text,
        }
    }

    /// Bytes that are the same for all likely spellings of one name. They tell the operator's
    /// accounts apart, and must never decide who a client is. Stored formats depend on them.
    pub fn canonical(&self) -> Vec<u8> {
        let mut out = Vec::new();
        let Some(Dn(rdns)) = Dn::parse_leniently(&self.text) else {
            ber::put(&mut out, ber::OCTET_STRING, &self.text.to_ascii_lowercase());
            return out;
        };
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

fn canonical_pair(ava: &Ava) -> (&str, String) {
    let short_name = NamingType::of(&ava.name).map(NamingType::short_name);
    let name = short_name.filter(|name| RESOLVED_TYPES.contains(name)).unwrap_or(&ava.name);
    (name, ava.value.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spelling_in_doubt_is_surely_only_itself() {
        for (own, other, is_same) in [
            ("CN=Nss, dc=org", "cn=nss,dc=org", true),
            (r"CORP\Nss", r"corp\nss", true),
            (r#"cn="ns\73""#, r#"cn="ns\73""#, true),
            (r#"cn="ns\73""#, "cn=nss", false),
            (r#"site="A""#, r#"site="a""#, false),
            ("site=A", "site=a", false),
            ("commonName=nss", "cn=nss", false),
        ] {
            let [own, other] = [own, other].map(|text| BindName::of(text.as_bytes()));
            assert_eq!([own.is_surely(&other), other.is_surely(&own)], [is_same; 2]);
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
