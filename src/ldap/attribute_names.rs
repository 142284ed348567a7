//! What the proxy knows of an attribute from its name alone, without the directory's schema.
//!
//! Each function takes an *attribute description* (RFC 4512, 2.5): a name or an OID, which options
//! may follow, as in `cn;lang-de`.

/// An attribute type that means something to the proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AttributeType {
    /// The `ttl` attribute, in which an entry states for how many seconds it may be cached
    /// (draft-ietf-asid-ldap-cache).
    Ttl,
    /// The `entryTtl` attribute, the seconds that a dynamic entry has left to live (RFC 2589).
    EntryTtl,
    /// The `objectClass` attribute.
    ObjectClass,
}

impl AttributeType {
    /// Returns the type that an attribute description names, if it is one of these. A type is
    /// recognised under any of its names or its OID, in any letter case, and with any options.
    pub fn of(description: &[u8]) -> Option<Self> {
        const NAMES: [(&str, AttributeType); 7] = [
            ("ttl", AttributeType::Ttl),
            ("timeToLive", AttributeType::Ttl),
            ("1.3.6.1.4.1.250.1.60", AttributeType::Ttl),
            ("entryTtl", AttributeType::EntryTtl),
            ("1.3.6.1.4.1.1466.101.119.3", AttributeType::EntryTtl),
            ("objectClass", AttributeType::ObjectClass),
            ("2.5.4.0", AttributeType::ObjectClass),
        ];

        // This is asked of every attribute that is fetched, and most fail here.
        if !matches!(description.first()?.to_ascii_lowercase(), b't' | b'e' | b'o' | b'1' | b'2') {
            return None;
        }

        let own_name = without_options(description);
        for (name, attribute_type) in &NAMES {
            if own_name.eq_ignore_ascii_case(name.as_bytes()) {
                return Some(*attribute_type);
            }
        }
        None
    }
}

/// Tells whether an attribute description names one of the usual types for a password or its hash.
pub fn is_password(description: &[u8]) -> bool {
    const NAMES_AND_OIDS: [[&str; 2]; 5] = [
        ["userPassword", "2.5.4.35"],
        ["authPassword", "1.3.6.1.4.1.4203.1.3.4"],
        ["unicodePwd", "1.2.840.113556.1.4.90"],
        ["sambaLMPassword", "1.3.6.1.4.1.7165.2.1.24"],
        ["sambaNTPassword", "1.3.6.1.4.1.7165.2.1.25"],
    ];

    let name = without_options(description);
    NAMES_AND_OIDS.iter().flatten().any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
}

/// Tells whether the name of an attribute suggests that its values may be secret.
pub fn has_secret_name(description: &[u8]) -> bool {
    const PARTS: [&str; 11] = [
        "password",
        "passwd",
        "pwd",
        "secret",
        "credential",
        "hash",
        "token",
        "otp",
        "principalkey",
        "privatekey",
        "apikey",
    ];

    let name = String::from_utf8_lossy(description).to_ascii_lowercase();
    PARTS.iter().any(|part| name.contains(part))
}

/// Returns the name or the OID in an attribute description, such as `cn` in `cn;lang-de`.
pub fn without_options(description: &[u8]) -> &[u8] {
    description.split(|&byte| byte == b';').next().unwrap_or_default()
}
