//! Distinguished names (RFC 4514), and what can be known of them without asking a server.
//!
//! Whether two spellings name the same entry depends on the server and its schema. The proxy must
//! still compare names, and which mistake is harmful depends on the purpose. So there are three
//! comparisons:
//!
//! - `==` and [`Dn::is_in`] never join two entries, but may miss that two spellings are one. They
//!   suit decisions such as which account a client has bound as.
//! - [`Dn::skeleton`] never separates two spellings of one entry, but may join different entries.
//!   It suits finding the cached answers that a write invalidates. This holds for the names that
//!   [`Dn::parse`] accepts, and not for those that only [`Dn::parse_leniently`] reads.
//! - [`Dn::lies_under`] returns a [`Match`], which says when the outcome depends on the server.

mod bind_name;
mod naming_type;
mod parse;

use unicode_normalization::UnicodeNormalization;

use super::Scope;
pub use bind_name::{BindName, short_name};
use naming_type::NamingType;
pub(super) use parse::take_hex_pair;

/// A parsed DN. It holds its RDNs root first, which is the reverse of their order in text.
///
/// `==` ignores only what every server ignores, so equal names are the same entry. Unequal names
/// may be the same entry too; [`Dn::skeleton`] errs the other way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dn(Vec<Rdn>);

/// A relative distinguished name, which is one level of a DN. It usually has one part. Several, as
/// in `cn=a+uid=b`, are kept sorted, so that their order in the text does not matter.
type Rdn = Vec<Ava>;

/// An attribute value assertion: one `type=value` of an RDN (RFC 4512, 2.3.1).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Ava {
    /// The attribute type, in lower case. An alias such as `commonName` is not resolved, since
    /// only some servers resolve it.
    name: String,
    /// The value without its escapes. It is in ASCII lower case if the type is a [`NamingType`],
    /// a standard type that is known to ignore case.
    value: String,
}

/// The outcome of a comparison of names on which servers may disagree.
///
/// The variants are ordered, so the minimum of several outcomes says whether all of them hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Match {
    /// The names do not match.
    No,
    /// Whether the names match depends on the server or its schema.
    Maybe,
    /// The names match.
    Yes,
}

impl Dn {
    /// The empty name, which lies above every entry.
    pub const ROOT: Self = Self(Vec::new());

    /// Parses a name that a client or the directory sent.
    ///
    /// Returns `None` for what is not a DN, such as `<GUID=…>` or `user@realm`. Also returns `None`
    /// for an *ambiguous* spelling, one that servers read in different ways. `docs/security.md`
    /// lists those spellings.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let parsed = parse::parse_dn(text)?;
        if parsed.is_ambiguous {
            return None;
        }
        Some(parsed.dn)
    }

    /// Parses a name like [`Self::parse`], but gives the likeliest reading of an ambiguous
    /// spelling.
    ///
    /// Use it for the operator's and the proxy's own text, and where a best guess is enough
    /// because no guarantee to clients rests on it. It must never decide who a client is.
    pub fn parse_leniently(text: &[u8]) -> Option<Self> {
        let parsed = parse::parse_dn(text)?;
        Some(parsed.dn)
    }

    /// Parses a name as a server returns it for an entry or in a value. Active Directory may put
    /// `<GUID=…>;<SID=…>;` before it. Returns `None` as [`Self::parse`] does.
    pub fn parse_returned(text: &[u8]) -> Option<Self> {
        Self::parse(Self::without_extensions(text))
    }

    /// Returns `text` without the `<GUID=…>;<SID=…>;` that Active Directory may put before a name.
    pub fn without_extensions(mut text: &[u8]) -> &[u8] {
        while text.starts_with(b"<")
            && let Some(semicolon) = text.iter().position(|&byte| byte == b';')
        {
            text = &text[semicolon + 1..];
        }
        text
    }

    /// Returns whether a search at `base` with this scope surely reaches this entry without
    /// following an alias. RDNs are compared with `==`, so `false` does not prove the opposite.
    pub fn is_in(&self, base: &Self, scope: Scope) -> bool {
        let Some(below_base) = self.0.strip_prefix(base.0.as_slice()) else {
            return false;
        };
        match scope {
            Scope::Base => below_base.is_empty(),
            Scope::OneLevel => below_base.len() == 1,
            Scope::Subtree => true,
        }
    }

    /// Returns whether this name is `base` or lies below it.
    pub fn lies_under(&self, base: &Self) -> Match {
        if self.0.len() < base.0.len() {
            return Match::No;
        }

        // Every level of `base` must match, so the weakest match decides. The root has no levels.
        let levels = self.0.iter().zip(&base.0).map(|(rdn, base_rdn)| match_rdns(rdn, base_rdn));
        levels.min().unwrap_or(Match::Yes)
    }

    /// Returns whether this name may be, or lie below, the top-level entry `cn=NAME`, such as
    /// `cn=config`. `name` must consist of lower-case letters.
    pub fn may_lie_under_cn(&self, name: &str) -> bool {
        let Some(top_rdn) = self.0.first() else {
            return false;
        };
        let [top] = top_rdn.as_slice() else {
            return false;
        };

        // A type that is not known here might be an alias of `cn` on the server.
        let may_be_cn = NamingType::of(&top.name).is_none_or(|known| known == NamingType::CN);
        may_be_cn && value_skeleton(&top.value) == name
    }

    /// Lists the types and the values in the entry's own RDN. A value may have lost its letter
    /// case.
    pub fn naming_values(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.last().into_iter().flatten().map(|ava| (ava.name.as_str(), ava.value.as_str()))
    }

    /// Returns a spelling that [`Self::parse_leniently`] reads back as the same name, unless it is
    /// over the parser's limit on length. It is not meant for people: in values, every byte but
    /// ASCII letters and digits is escaped.
    pub fn to_text(&self) -> String {
        let rdns: Vec<String> = self.0.iter().rev().map(rdn_to_text).collect();
        rdns.join(",")
    }

    /// Returns the name's *skeleton*: one string for each RDN, root first, such that all spellings
    /// of an entry give the same strings. `uid=Ann,dc=org` gives `["org", "ann"]`.
    ///
    /// Types have aliases, and each has its own matching rule, so only the letters and digits of
    /// the values count. Different entries may therefore have the same skeleton.
    pub fn skeleton(&self) -> Vec<String> {
        self.0.iter().map(rdn_skeleton).collect()
    }
}

/// Spells one RDN for [`Dn::to_text`].
fn rdn_to_text(rdn: &Rdn) -> String {
    let parts: Vec<String> = rdn.iter().map(ava_to_text).collect();
    parts.join("+")
}

/// Spells one `type=value` for [`Dn::to_text`].
fn ava_to_text(ava: &Ava) -> String {
    let mut text = format!("{}=", ava.name);
    for byte in ava.value.bytes() {
        if byte.is_ascii_alphanumeric() {
            text.push(char::from(byte));
        } else {
            text.push_str(&format!("\\{byte:02x}"));
        }
    }
    text
}

/// Returns whether a server would take the two RDNs for the same one.
fn match_rdns(left: &Rdn, right: &Rdn) -> Match {
    if left == right {
        return Match::Yes;
    }
    if rdn_skeleton(left) != rdn_skeleton(right) {
        return Match::No;
    }

    match (left.as_slice(), right.as_slice()) {
        ([left], [right]) => match_similar_avas(left, right),
        // RDNs with several parts are not looked into any further.
        _ => Match::Maybe,
    }
}

/// Compares two AVAs that are not equal, but whose values have the same skeleton.
fn match_similar_avas(left: &Ava, right: &Ava) -> Match {
    // Only the standard types have aliases and a matching rule that are known here.
    let Some(left_type) = NamingType::of(&left.name) else {
        return Match::Maybe;
    };
    let Some(right_type) = NamingType::of(&right.name) else {
        return Match::Maybe;
    };
    if left_type != right_type {
        return Match::No;
    }

    // Their matching rule ignores letter case and extra spaces.
    let has_same_words = lowercase_words(&left.value) == lowercase_words(&right.value);
    if has_same_words {
        // Only some servers resolve an alias of the type.
        let is_same_type_name = left.name == right.name;
        return if is_same_type_name { Match::Yes } else { Match::Maybe };
    }

    // Outside ASCII, a server may still join the values, for example by normalising them.
    let is_ascii = left.value.is_ascii() && right.value.is_ascii();
    if is_ascii { Match::No } else { Match::Maybe }
}

/// Splits a value at its spaces, and returns the words in lower case.
fn lowercase_words(value: &str) -> Vec<String> {
    value.split(' ').filter(|word| !word.is_empty()).map(str::to_lowercase).collect()
}

/// Returns the skeleton of an RDN: the skeletons of its values, sorted and joined.
fn rdn_skeleton(rdn: &Rdn) -> String {
    let mut values: Vec<_> = rdn.iter().map(|ava| value_skeleton(&ava.value)).collect();
    values.sort();
    values.concat()
}

/// Returns the skeleton of a value: its letters and digits in lower case, without the leading
/// zeros that may pad a number. No matching rule for text joins two values whose skeletons differ.
pub fn value_skeleton(value: &str) -> String {
    // An ASCII value needs no normalisation, which is the costly part.
    if value.is_ascii() {
        let mut skeleton = String::with_capacity(value.len());
        skeleton.extend(ascii_skeleton(value.as_bytes()).map(char::from));
        return skeleton;
    }

    // Going through upper case joins `ß` with `ss`, and the two lower-case sigmas.
    let uppercase = value.nfkd().flat_map(char::to_lowercase).flat_map(char::to_uppercase);
    let lowercase = uppercase.flat_map(char::to_lowercase);
    let alphanumerics = lowercase.filter(|c| c.is_alphanumeric());
    alphanumerics.skip_while(|&c| c == '0').collect()
}

/// Lists the bytes of the [`value_skeleton`] of a `value` that is all ASCII.
#[inline]
pub fn ascii_skeleton(value: &[u8]) -> impl Iterator<Item = u8> {
    /// Each letter or digit in lower case, and zero for any other byte.
    const KEPT: [u8; 256] = {
        let mut kept = [0; 256];
        let mut byte: u8 = 0;
        while byte.is_ascii() {
            if byte.is_ascii_alphanumeric() {
                kept[byte as usize] = byte.to_ascii_lowercase();
            }
            byte += 1;
        }
        kept
    };

    let kept = |byte: &u8| KEPT[usize::from(*byte)];
    let padding = value.iter().take_while(|byte| matches!(kept(byte), 0 | b'0')).count();
    value[padding..].iter().map(kept).filter(|&byte| byte != 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dn(text: &str) -> Dn {
        Dn::parse(text.as_bytes()).unwrap_or_else(|| panic!("{text} is a DN"))
    }

    #[test]
    fn a_skeleton_is_the_same_with_and_without_normalisation() {
        for value in ["", "0-0", "-0 07 Bond", "A.b@C0", "~"] {
            assert_eq!(value_skeleton(value), value_skeleton(&format!("{value}\u{a0}")));
        }
        assert_eq!(value_skeleton("0-07 Bond0"), "7bond0");
    }

    #[test]
    fn spellings_that_every_server_joins_are_equal() {
        assert_eq!(dn(r" CN = Lee\2C Ann + UID=a , DC=org "), dn(r"uid=\61+cn=lee\, ann,dc=org"));
    }

    #[test]
    fn names_that_a_server_might_tell_apart_are_unequal() {
        for other in ["cn=n ss", "uid=nss", "cn=nß", "commonName=nss", "2.5.4.3=nss"] {
            assert_ne!(dn(other), dn("cn=nss"));
        }
        assert_ne!(dn(r"cn=a\,dc\=org"), dn("cn=a,dc=org"));
        assert_ne!(dn("automountKey=A"), dn("automountKey=a"));
    }

    #[test]
    fn an_ambiguous_spelling_is_only_read_leniently() {
        for text in [
            r#"cn="ns\73",dc=org"#,
            r#"cn="nss",dc=org"#,
            r"cn=n\ss,dc=org",
            "cn=#04036e7373,dc=org",
            "cn=nss;dc=org",
            "OID.cn=nss,dc=org",
            "cn=\tnss,dc=org",
        ] {
            assert_eq!(Dn::parse(text.as_bytes()), None, "{text}");
            assert_eq!(Dn::parse_leniently(text.as_bytes()), Some(dn("cn=nss,dc=org")), "{text}");
        }
        for text in [
            r"cn=nss\00x",
            r"cn=a\20b",
            r"cn=a\ ",
            "cn=a=b",
            "cn=a<b",
            "cn=",
            r"member=cn\=a",
            "reqStart=202601011200Z",
            "objectClass=2.5.6.6",
        ] {
            assert_eq!(Dn::parse(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn the_skeleton_joins_what_any_server_might() {
        for (a, b) in [
            ("cn=Ann  Lee", "sn=ann lee"),
            ("cn=ÉVA", "cn=e\u{301}va"),
            ("cn=Straße", "cn=STRASSE"),
            ("cn=ＡＢ", "cn=ab"),
            ("nisMapName=A", "nisMapName=a"),
            ("uidNumber=007", "uidNumber=7"),
            (r"telephoneNumber=\+1 555-01", r"telephoneNumber=\2B155501"),
        ] {
            assert_eq!(dn(a).skeleton(), dn(b).skeleton());
        }
        assert_eq!(dn("uid=Ann,dc=org").skeleton(), ["org", "ann"]);
        assert!(dn("").skeleton().is_empty());
    }

    #[test]
    fn a_subtree_is_found_under_any_case_and_spacing_and_an_alias_only_maybe() {
        for (name, base, expected) in [
            ("cn=a,OU=ÉQUIPE  Une,dc=org", "ou=équipe une,dc=org", Match::Yes),
            ("ou=a-b,dc=org", "ou=ab,dc=org", Match::No),
            ("cn=ab,dc=org", "ou=ab,dc=org", Match::No),
            ("dc=org", "ou=ab,dc=org", Match::No),
            ("localityName=y,dc=org", "l=x,dc=org", Match::No),
            ("localityName=x,dc=org", "l=x,dc=org", Match::Maybe),
            ("1.2.3=x,dc=org", "site=x,dc=org", Match::Maybe),
            ("site=X,dc=org", "site=x,dc=org", Match::Maybe),
            ("ou=e\u{301},dc=org", "ou=é,dc=org", Match::Maybe),
        ] {
            assert_eq!(dn(name).lies_under(&dn(base)), expected, "{name}");
        }
    }

    #[test]
    fn other_names_are_not_dns() {
        for text in ["<GUID=ab12>", r"CORP\ann", "ann@corp", "cn=a,", "=a", "cn=a\\", "cn=\"a"] {
            assert_eq!(Dn::parse_leniently(text.as_bytes()), None, "{text}");
        }
    }
}
