//! Reads the text of a DN, and notices the spellings on which servers disagree.
//!
//! Those are the older forms of RFC 1779 and RFC 2253 (quotes, `;`, `OID.`), values in hex, and the
//! corners of escaping. For example, `cn="ns\73"` is `ns73` to OpenLDAP, `cn=a\00b` is `a` to Samba,
//! and 389 DS tells `cn=a\20b` from `cn=a b`.

use super::{Ava, Dn, NamingType, Rdn};
use crate::ldap::ber::Reader;

/// Far above real names. A longer one is treated like any other text that is not a DN.
const MAX_LEN: usize = 8192;

/// What may follow a backslash besides two hex digits (RFC 4514, 3).
const SPECIAL: &[u8] = b"\"+,;<>\\ #=";

/// What was made of a name's text.
pub struct Reading {
    pub dn: Dn,
    /// A server might read the text as another name.
    pub is_in_doubt: bool,
}

/// `None` for what is not a DN in any form.
pub fn read(text: &[u8]) -> Option<Reading> {
    if text.len() > MAX_LEN {
        return None;
    }
    let is_in_doubt = text.iter().any(u8::is_ascii_control);
    let mut parser = Parser { rest: text.trim_ascii_start(), is_in_doubt };
    let dn = parser.name()?;
    Some(Reading { dn, is_in_doubt: parser.is_in_doubt })
}

struct Parser<'a> {
    rest: &'a [u8],
    is_in_doubt: bool,
}

impl Parser<'_> {
    fn name(&mut self) -> Option<Dn> {
        let (mut rdns, mut rdn) = (Vec::new(), Rdn::new());
        while !self.rest.is_empty() {
            rdn.push(self.ava()?);
            let separator = self.rest.split_off_first();
            self.rest = self.rest.trim_ascii_start();
            self.is_in_doubt |= separator == Some(&b';');
            match separator {
                Some(_) if self.rest.is_empty() => return None,
                Some(b'+') => {}
                Some(b',' | b';') | None => {
                    rdn.sort();
                    self.is_in_doubt |= rdn.windows(2).any(|pair| pair[0].name == pair[1].name);
                    rdns.push(std::mem::take(&mut rdn));
                }
                Some(_) => return None,
            }
        }
        rdns.reverse();
        Some(Dn(rdns))
    }

    fn ava(&mut self) -> Option<Ava> {
        let name = self.attribute_type()?;
        let mut value = self.value()?;
        if NamingType::of(&name).is_some() {
            value.make_ascii_lowercase();
        } else {
            self.is_in_doubt |= may_have_unlike_spellings(&value);
        }
        Some(Ava { name, value })
    }

    /// Consumes a type and its `=`.
    fn attribute_type(&mut self) -> Option<String> {
        let (name, after) = self.rest.split_at(self.rest.iter().position(|&byte| byte == b'=')?);
        self.rest = after[1..].trim_ascii_start();
        let mut name = str::from_utf8(name.trim_ascii()).ok()?.to_ascii_lowercase();
        if let Some(number) = name.strip_prefix("oid.") {
            name = number.to_owned();
            self.is_in_doubt = true;
        }
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        (!name.is_empty() && name.bytes().all(is_legal)).then_some(name)
    }

    /// Consumes a value and the spaces after it.
    fn value(&mut self) -> Option<String> {
        let bytes = if let Some(digits) = self.rest.strip_prefix(b"#") {
            self.rest = digits;
            self.is_in_doubt = true;
            let encoded: Vec<u8> = std::iter::from_fn(|| hex_pair(&mut self.rest)).collect();
            Reader::new(&encoded).element().ok()?.content.to_vec()
        } else if let Some(inside) = self.rest.strip_prefix(b"\"") {
            self.rest = inside;
            self.is_in_doubt = true;
            let (quoted, _) = self.unescape(b"\"")?;
            self.rest.split_off_first()?;
            quoted
        } else {
            let (mut plain, significant) = self.unescape(b",;+")?;
            plain.truncate(significant);
            plain
        };
        self.rest = self.rest.trim_ascii_start();
        self.is_in_doubt |= bytes.is_empty();
        String::from_utf8(bytes).ok()
    }

    /// Reads up to one of `ends`. Also returns the length without unescaped trailing spaces.
    fn unescape(&mut self, ends: &[u8]) -> Option<(Vec<u8>, usize)> {
        let (mut bytes, mut significant) = (Vec::new(), 0);
        while let Some(&byte) = self.rest.first().filter(|byte| !ends.contains(byte)) {
            self.rest = &self.rest[1..];
            self.is_in_doubt |= b"\"<>=".contains(&byte);
            bytes.push(if byte == b'\\' { self.escaped()? } else { byte });
            if byte != b' ' {
                significant = bytes.len();
            }
        }
        Some((bytes, significant))
    }

    /// Consumes what follows a backslash.
    fn escaped(&mut self) -> Option<u8> {
        let byte = match hex_pair(&mut self.rest) {
            Some(byte) => byte,
            None => {
                let byte = *self.rest.split_off_first()?;
                self.is_in_doubt |= !SPECIAL.contains(&byte);
                byte
            }
        };
        self.is_in_doubt |= byte == b' ' || byte.is_ascii_control();
        Some(byte)
    }
}

/// Whether the value looks like a DN, a time or an OID. Their matching rules join spellings whose
/// letters and digits differ, such as two time zones.
fn may_have_unlike_spellings(value: &str) -> bool {
    let after_digits = value.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = value.len() - after_digits.len();
    let is_time = digits >= 10 && after_digits.starts_with(['Z', 'z', '+', '-', '.', ',']);
    let is_oid = digits == 1
        && after_digits.starts_with('.')
        && after_digits.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit());
    value.contains('=') || is_time || is_oid
}

/// Consumes two hex digits, if they come next.
pub fn hex_pair(rest: &mut &[u8]) -> Option<u8> {
    let ([high, low], after) = rest.split_first_chunk()?;
    let byte = char::from(*high).to_digit(16)? * 16 + char::from(*low).to_digit(16)?;
    *rest = after;
    Some(byte as u8)
}
