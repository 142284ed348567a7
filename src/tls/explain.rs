//! Says in plain words why TLS failed, and how to mend it.
//!
//! `InvalidCertificate` means that the proxy rejected the peer's certificate, and `AlertReceived`
//! that the peer gave up. Names from a certificate are the peer's text, so they are quoted.

use std::io::{self, ErrorKind};

use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, PeerIncompatible};
use rustls::{AlertDescription as Alert, CertificateError};

use super::certificate::Certificate;
use crate::ldap::excerpt;

/// What the peer must have, for the hint after a handshake that found nothing in common.
const REQUIREMENTS: &str = "TLS 1.2 or 1.3, with ECDHE and AES-GCM or ChaCha20";

/// The most names of a certificate that a message lists.
const MAX_NAMES: usize = 8;

/// What is known of a handshake with a server that has failed.
pub struct FailedHandshake<'a> {
    /// The table of the configuration that has the settings for this server.
    pub table: &'static str,
    /// The name that its certificate had to have.
    pub name: &'a str,
    /// The certificates that it presented, its own first.
    pub chain: Vec<Certificate>,
    /// The certificates in `ca_file`.
    pub authorities: &'a [Certificate],
    /// What to blame if the server gave up, provided that it asked for a client certificate.
    pub cause_of_hang_up: Option<String>,
}

impl FailedHandshake<'_> {
    /// Describes `error`, with which the handshake ended.
    pub fn explain(&self, error: &io::Error) -> String {
        let cause = tls_cause(error);
        if let (None | Some(AlertReceived(_)), Some(refusal)) = (cause, &self.cause_of_hang_up) {
            return refusal.clone();
        }

        match cause {
            Some(InvalidCertificate(rejection)) => self.explain_rejection(rejection),
            Some(cause) => format!("{} ({cause})", describe(cause)),
            None if error.kind() == ErrorKind::TimedOut => error.to_string(),
            // OpenLDAP sends no alert.
            None => format!(
                "the server hung up during the handshake; most likely there is no common cipher \
                 or version, and it must offer {REQUIREMENTS}; or it has no certificate, or does \
                 not speak TLS on this port"
            ),
        }
    }

    /// Describes why the server's certificate is not trusted.
    fn explain_rejection(&self, rejection: &CertificateError) -> String {
        use CertificateError::*;

        let table = self.table;
        let pin = format!("or pin it in {table}.fingerprints");
        let Some(own) = self.chain.first() else {
            return format!("the server's certificate is malformed ({rejection})");
        };
        // No setting helps with such a key, so this comes first.
        if let Some(bits) = own.short_rsa_key() {
            return format!(
                "the certificate has a short RSA key, of {bits} bits; give the server a key of at \
                 least 2048 bits"
            );
        }

        match rejection {
            ApplicationVerificationFailure => format!(
                "the certificate's fingerprint is not among {table}.fingerprints; if the server \
                 has a new certificate, add the fingerprint that `ttldap check` prints"
            ),
            Expired | ExpiredContext { .. } => {
                format!(
                    "expired certificate, the server's or its authority's; renew it ({rejection})"
                )
            }
            NotValidYet | NotValidYetContext { .. } => {
                format!("the certificate is not valid yet; check the clocks ({rejection})")
            }
            NotValidForName | NotValidForNameContext { .. } => self.explain_name(own, rejection),
            InvalidPurpose | InvalidPurposeContext { .. } => {
                format!("the certificate is not for a server; issue one with serverAuth, {pin}")
            }
            _ => match self.weakness(own) {
                Some(weakness) => format!("{weakness}, {pin}"),
                None if own.is_self_signed() => format!(
                    "unknown authority: the certificate is self-signed; give that certificate as \
                     {table}.ca_file, {pin}"
                ),
                None if !matches!(rejection, UnknownIssuer | BadSignature) => {
                    format!("unusable certificate ({rejection}); replace it, {pin}")
                }
                None if own.has_alternative_names() => format!(
                    "unknown authority; put the certificate's CA in {table}.ca_file, with any \
                     intermediate one that the server does not send, {pin}"
                ),
                None => format!(
                    "unknown authority, and the certificate has no subjectAltName; put its CA in \
                     {table}.ca_file and set {}, {pin}",
                    self.tls_name_for(own)
                ),
            },
        }
    }

    /// Describes why the server's `own` certificate is not one for the expected name.
    fn explain_name(&self, own: &Certificate, rejection: &CertificateError) -> String {
        let Self { table, name, .. } = self;
        if !own.has_alternative_names() {
            return format!(
                "wrong name: the certificate has no subjectAltName, so it is not for {name:?}; set \
                 {} beside {table}.ca_file, or pin it in {table}.fingerprints",
                self.tls_name_for(own)
            );
        }

        let names = match rejection {
            CertificateError::NotValidForNameContext { presented, .. } => presented.as_slice(),
            _ => &[],
        };
        // `rustls` writes each as `DnsName("NAME")` or `IpAddress(ADDRESS)`.
        let names = names.iter().filter_map(|it| it.split(['(', ')']).nth(1));
        let names: Vec<_> = names.take(MAX_NAMES).map(|it| it.trim_matches('"')).collect();
        format!(
            "wrong name: the certificate is for {names:?}, and not for {name:?}; put one of its \
             names in the URL, or in {table}.tls_name"
        )
    }

    /// Returns the setting with which the common name of `own` is accepted.
    fn tls_name_for(&self, own: &Certificate) -> String {
        let common_name = own.common_name().unwrap_or_else(|| "its common name".to_owned());
        format!("{}.tls_name = {:?}", self.table, excerpt(common_name.as_bytes()))
    }

    /// Describes what is too old in the server's `own` certificate or its issuers, if anything is.
    fn weakness(&self, own: &Certificate) -> Option<String> {
        if own.is_version_1() {
            return Some(
                "it is a version 1 certificate; issue it again with a subjectAltName".into(),
            );
        }

        // Nothing checks a root's own signature.
        let intermediates = self.chain[1..].iter().filter(|it| !it.is_self_signed());
        if let Some(hash) = [own].into_iter().chain(intermediates).find_map(Certificate::weak_hash)
        {
            return Some(format!(
                "the certificate or its issuer's is signed with {hash}; issue it again with SHA-256"
            ));
        }

        let is_issuer = |it: &&Certificate| self.chain.iter().any(|sent| sent.names_as_issuer(it));
        let mut issuers = self.chain.iter().chain(self.authorities).filter(is_issuer);
        let bits = issuers.find_map(Certificate::short_rsa_key)?;
        Some(format!(
            "the certificate's authority has a short RSA key, of {bits} bits; have it issued under \
             a key of at least 2048 bits"
        ))
    }
}

/// Describes why a server that asked for a client certificate gave up. `table` has its settings.
pub fn refusal_of_client(table: &str, has_certificate: bool) -> String {
    if has_certificate {
        return format!(
            "the server hung up after it saw the client certificate; it must trust the authority \
             of {table}.cert, which must be valid for a client"
        );
    }
    format!(
        "the server asked for a client certificate, and hung up when it got none; set {table}.cert \
         and {table}.key"
    )
}

/// Describes why an open connection failed. An error that does not lie in TLS keeps its own text.
pub fn explain(error: &io::Error) -> String {
    match tls_cause(error) {
        Some(cause) => format!("TLS: {} ({cause})", describe(cause)),
        // `rustls` warns here of a cut-off message, which LDAP's own framing reveals.
        None if error.kind() == ErrorKind::UnexpectedEof => "connection closed".to_owned(),
        None => error.to_string(),
    }
}

/// Describes a failure that either side of a connection can meet.
fn describe(cause: &rustls::Error) -> String {
    let text = match cause {
        AlertReceived(Alert::UnknownCA) => "unknown authority; the peer does not trust our CA",
        AlertReceived(Alert::CertificateExpired) => "the peer says that our certificate expired",
        AlertReceived(Alert::CertificateRequired) => "the peer requires a client certificate",
        AlertReceived(Alert::BadCertificate | Alert::CertificateUnknown) => {
            "the peer rejects our certificate"
        }
        AlertReceived(
            Alert::HandshakeFailure | Alert::ProtocolVersion | Alert::InsufficientSecurity,
        )
        | PeerIncompatible(_) => {
            return format!("no common cipher or version; the peer must offer {REQUIREMENTS}");
        }
        InvalidMessage(_) => "the peer does not speak TLS here; check the URL's scheme and port",
        _ => "no agreement with the peer",
    };
    text.to_owned()
}

/// Returns the error of `rustls` that `error` holds, if any.
fn tls_cause(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}
