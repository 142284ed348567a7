//! Reads the facts of a certificate that `rustls` does not show, also from one that it refuses.

use std::ops::RangeInclusive;
use std::time::Duration;

use x509_cert::der::asn1::UintRef;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::{rfc5280, rfc5912};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::{TbsCertificate, Version};

/// The fewest bits that `rustls` accepts in an RSA key.
const MIN_RSA_BITS: usize = 2048;

/// The signature algorithms whose hash can be forged, each with the name of that hash.
const WEAK_SIGNATURES: [(ObjectIdentifier, &str); 4] = [
    (rfc5912::SHA_1_WITH_RSA_ENCRYPTION, "SHA-1"),
    // This is `ecdsa-with-SHA1`.
    (ObjectIdentifier::new_unwrap("1.2.840.10045.4.1"), "SHA-1"),
    (rfc5912::DSA_WITH_SHA_1, "SHA-1"),
    (rfc5912::MD_5_WITH_RSA_ENCRYPTION, "MD5"),
];

/// An X.509 certificate of any version. Nothing in it has been verified.
pub struct Certificate(x509_cert::Certificate);

impl Certificate {
    /// Parses a certificate in DER. Returns `None` if it is malformed.
    pub fn parse(der: &[u8]) -> Option<Self> {
        x509_cert::Certificate::from_der(der).ok().map(Self)
    }

    /// Tells whether it has the oldest format, which allows no extensions.
    pub fn is_version_1(&self) -> bool {
        self.fields().version() == Version::V1
    }

    /// Tells whether it names `other` as its issuer.
    pub fn names_as_issuer(&self, other: &Self) -> bool {
        self.fields().issuer() == other.fields().subject()
    }

    /// Tells whether it names itself as its issuer.
    pub fn is_self_signed(&self) -> bool {
        self.names_as_issuer(self)
    }

    /// Tells whether it has a subjectAltName of any kind.
    pub fn has_alternative_names(&self) -> bool {
        self.has_extension(rfc5280::ID_CE_SUBJECT_ALT_NAME)
    }

    /// Tells whether it limits the names in the certificates that it issues.
    pub fn constrains_names(&self) -> bool {
        self.has_extension(rfc5280::ID_CE_NAME_CONSTRAINTS)
    }

    /// Tells whether it says that it is no authority's (`CA:FALSE`). Old roots say nothing.
    pub fn denies_being_authority(&self) -> bool {
        let constraints = self.fields().get_extension::<BasicConstraints>();
        matches!(constraints, Ok(Some((_, BasicConstraints { ca: false, .. }))))
    }

    /// Returns the common name of its subject.
    pub fn common_name(&self) -> Option<String> {
        let name = self.fields().subject().common_name().ok()??;
        Some(name.value().into_owned())
    }

    /// Returns the first and the last moment at which it is valid, as times since 1970.
    pub fn validity(&self) -> RangeInclusive<Duration> {
        let validity = self.fields().validity();
        validity.not_before.to_unix_duration()..=validity.not_after.to_unix_duration()
    }

    /// Returns its SubjectPublicKeyInfo, in DER.
    pub fn public_key(&self) -> Option<Vec<u8>> {
        self.fields().subject_public_key_info().to_der().ok()
    }

    /// Returns the name of the hash in its signature, if that can be forged.
    pub fn weak_hash(&self) -> Option<&'static str> {
        let algorithm = self.0.signature_algorithm().oid;
        WEAK_SIGNATURES.iter().find(|(oid, _)| *oid == algorithm).map(|(_, hash)| *hash)
    }

    /// Returns the number of bits in its key, if that is an RSA key that is too short.
    pub fn short_rsa_key(&self) -> Option<usize> {
        let key = self.fields().subject_public_key_info();
        if key.algorithm.oid != rfc5912::RSA_ENCRYPTION {
            return None;
        }

        let numbers = Vec::<UintRef>::from_der(key.subject_public_key.raw_bytes()).ok()?;
        let modulus = numbers.first()?.as_bytes();
        let bits = modulus.len() * 8 - modulus.first()?.leading_zeros() as usize;
        (bits < MIN_RSA_BITS).then_some(bits)
    }

    fn has_extension(&self, oid: ObjectIdentifier) -> bool {
        self.fields().extensions().into_iter().flatten().any(|extension| extension.extn_id == oid)
    }

    fn fields(&self) -> &TbsCertificate {
        self.0.tbs_certificate()
    }
}
