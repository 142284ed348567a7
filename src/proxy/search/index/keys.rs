//! The indexed attributes of a table, and the hashes by which it finds their values.

use std::hash::{BuildHasher, Hasher};
use std::ops::{BitOr, BitOrAssign, BitXor};

use super::obstacle::LoadError;
use crate::ldap::{ascii_skeleton, value_skeleton};
use crate::proxy::invalidation::{Attribute, Matching, Schema};

/// The indexed attributes, in the order of the setting.
pub struct Keys {
    attributes: Vec<Attribute>,
    /// It is seeded at random, so that nobody can choose values that collide.
    hasher: ahash::RandomState,
}

/// Some of the keys, by their positions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct KeySet(u8);

impl Keys {
    /// Looks up the attributes with these `names`. Fails if the values of one have no skeleton.
    pub fn new(names: &[String], schema: &Schema) -> Result<Self, LoadError> {
        let attribute = |name: &String| match schema.attribute(name.as_bytes()) {
            Attribute { is_known: false, .. } => Err(LoadError::UnknownKey(name.clone())),
            Attribute { is_secret: true, .. } => Err(LoadError::SecretKey(name.clone())),
            Attribute { matching: Matching::Class | Matching::Opaque, .. } => {
                Err(LoadError::OpaqueKey(name.clone()))
            }
            attribute => Ok(attribute),
        };
        let attributes = names.iter().map(attribute).collect::<Result<_, _>>()?;
        Ok(Self { attributes, hasher: ahash::RandomState::new() })
    }

    /// Returns the attribute type of the key at this position.
    pub fn attribute(&self, key: usize) -> Attribute {
        self.attributes[key]
    }

    /// Tells whether `other` takes the same values for similar.
    pub fn are_same_as(&self, other: &Self) -> bool {
        let identity = |attribute: &Attribute| (attribute.id, attribute.matching);
        self.attributes.iter().map(identity).eq(other.attributes.iter().map(identity))
    }

    /// Hashes the skeleton of a `value` of `key`. Returns `None` if some server might take it for
    /// equal to a value with another hash.
    #[inline]
    pub fn hash(&self, key: usize, value: &[u8]) -> Option<u64> {
        let matching = self.attributes[key].matching;
        // Samba ends a value at its first NUL.
        if matching == Matching::Text
            && value.iter().fold(true, |all, it| all & (1..128).contains(it))
        {
            return Some(self.hash_skeleton(key, ascii_skeleton(value)));
        }
        let text = str::from_utf8(value).ok().filter(|text| !text.contains('\0'))?;

        match matching {
            Matching::Text => Some(self.hash_skeleton(key, value_skeleton(text).bytes())),
            Matching::Name => {
                Some(self.hasher.hash_one((key, Schema::link_target(value)?.skeleton())))
            }
            // Samba also reads octal and hexadecimal, and joins numbers that differ by 2^32.
            Matching::Integer => {
                let number = text.parse::<i64>().ok().filter(|it| it.to_string() == text)?;
                Some(self.hasher.hash_one((key, number as u32)))
            }
            Matching::Class | Matching::Opaque => None,
        }
    }

    /// Hashes the bytes of a text's skeleton eight at a time. None of them is zero.
    #[inline]
    fn hash_skeleton(&self, key: usize, skeleton: impl Iterator<Item = u8>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        let mut word = 0;
        for byte in skeleton {
            if word >> 56 != 0 {
                hasher.write_u64(std::mem::take(&mut word));
            }
            word = word << 8 | u64::from(byte);
        }

        hasher.write_u128(u128::from(word) << 64 | key as u128);
        hasher.finish()
    }
}

impl KeySet {
    /// Returns the set of just the key at this position.
    pub fn of(key: usize) -> Self {
        Self(1 << key)
    }

    /// Tells whether it has the key at this position.
    pub fn contains(self, key: usize) -> bool {
        self.0 & (1 << key) != 0
    }

    /// Lists the positions of its keys.
    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..u8::BITS as usize).filter(move |&key| self.contains(key))
    }
}

impl BitOr for KeySet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for KeySet {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitXor for KeySet {
    type Output = Self;

    fn bitxor(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }
}
