//! Says in plain words why TLS failed, and how to mend it.
//!
//! `InvalidCertificate` means that the proxy rejected the peer's certificate, and `AlertReceived`
//! that the peer gave up. Names from a certificate are the peer's text, so they are quoted.

use std::io::{self, ErrorKind};
use std::time::{SystemTime, UNIX_EPOCH};

use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage, PeerIncompatible};
use rustls::pki_types::ServerName;
use rustls::{AlertDescription as Alert, CertificateError};

use super::certificate::Certificate;

/// What the peer must have, for the hint after a handshake that found nothing in common.
const REQUIREMENTS: &str = "TLS 1.2 or 1.3, with AES-GCM or ChaCha20, ECDHE on X25519, P-256 or \
                            P-384, and a plain RSA, ECDSA or Ed25519 key";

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
    /// Whether those were found to be trusted.
    pub is_trusted: bool,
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
                 or version, and it must offer {REQUIREMENTS}; or it has no certificate, has too \
                 many clients, or does not speak TLS on this port"
            ),
        }
    }

    /// Describes why the server's certificate is not trusted.
    fn explain_rejection(&self, rejection: &CertificateError) -> String {
        use CertificateError::*;

        let table = self.table;
        let pin = self.hint_to_pin();
        let Some(own) = self.chain.first() else {
            return format!("the server's certificate is malformed; replace it, or {pin}");
        };
        // No setting helps with these two, so they come first.
        if let Some(bits) = own.short_rsa_key() {
            return format!(
                "the certificate has a short RSA key, of {bits} bits; give the server a key of at \
                 least 2048 bits"
            );
        }
        if self.is_trusted {
            return "the certificate is trusted, but the server has not proved that it has its key; \
                    check that its key file belongs to the certificate"
                .to_owned();
        }

        let (start, end) = own.validity().into_inner();
        let date = |time| humantime::format_rfc3339_seconds(UNIX_EPOCH + time);
        match rejection {
            ApplicationVerificationFailure => format!(
                "the certificate's fingerprint is not among {table}.fingerprints; if the server \
                 has a new certificate, add the fingerprint that `ttldap check` prints"
            ),
            Expired | ExpiredContext { .. } if UNIX_EPOCH + end < SystemTime::now() => {
                format!("the certificate expired at {}; renew it", date(end))
            }
            Expired | ExpiredContext { .. } => {
                "an intermediate certificate has expired; give the server the new one".to_owned()
            }
            NotValidYet | NotValidYetContext { .. } => format!(
                "the certificate, which starts at {}, or its issuer's is not valid yet; check the \
                 clocks",
                date(start)
            ),
            NotValidForName | NotValidForNameContext { .. } => self.explain_name(own, rejection),
            _ => match self.weakness(own).or_else(|| describe_flaw(own, rejection)) {
                Some(flaw) => format!("{flaw}, or {pin}"),
                None if own.is_self_signed() => format!(
                    "unknown authority: the certificate is self-signed; give that certificate as \
                     {table}.ca_file, or {pin}"
                ),
                None if own.has_alternative_names() => format!(
                    "unknown authority; put the certificate's CA in {table}.ca_file, with any \
                     intermediate one that the server does not send, or {pin}"
                ),
                None => format!(
                    "unknown authority, and the certificate has no subjectAltName; {}{pin}",
                    self.hint_for_common_name(own)
                ),
            },
        }
    }

    /// Describes why the server's `own` certificate is not one for the expected name.
    fn explain_name(&self, own: &Certificate, rejection: &CertificateError) -> String {
        let Self { table, name, .. } = self;
        let pin = format!("pin it in {table}.fingerprints");
        if !own.has_alternative_names() {
            return format!(
                "wrong name: the certificate has no subjectAltName, so it is not for {name:?}; \
                 {}{pin}",
                self.hint_for_common_name(own)
            );
        }

        let presented = match rejection {
            CertificateError::NotValidForNameContext { presented, .. } => presented.as_slice(),
            _ => &[],
        };
        // `rustls` writes a host as `DnsName("NAME")` or `IpAddress(ADDRESS)`.
        let hosts = presented
            .iter()
            .filter_map(|it| it.strip_prefix("DnsName(").or(it.strip_prefix("IpAddress(")));
        let hosts: Vec<_> = hosts.take(MAX_NAMES).map(|it| it.trim_matches(['"', ')'])).collect();
        if hosts.is_empty() {
            return format!("wrong name: the certificate is for no host; replace it, or {pin}");
        }
        format!(
            "wrong name: the certificate is for {hosts:?}, and not for {name:?}; put one of its \
             names in the URL, or in {table}.tls_name"
        )
    }

    /// Says how to pin a certificate that no authority in `ca_file` vouches for.
    fn hint_to_pin(&self) -> String {
        let table = self.table;
        if self.authorities.is_empty() {
            return format!("pin it in {table}.fingerprints");
        }
        format!("pin it in {table}.fingerprints and remove {table}.ca_file")
    }

    /// Says how to have the common name of `own` accepted, up to an "or". It is empty if that name
    /// is no host's.
    fn hint_for_common_name(&self, own: &Certificate) -> String {
        let Some(name) = own.common_name().filter(|it| ServerName::try_from(it.as_str()).is_ok())
        else {
            return String::new();
        };

        let table = self.table;
        if self.authorities.is_empty() {
            return format!(
                "put its CA in {table}.ca_file and set {table}.tls_name = {name:?}, or "
            );
        }
        format!("set {table}.tls_name = {name:?} beside its CA in {table}.ca_file, or ")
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

/// Describes the `rejection` of the server's `own` certificate, and how to mend it. Returns `None`
/// if trusting the right certificate would do.
fn describe_flaw(own: &Certificate, rejection: &CertificateError) -> Option<String> {
    use CertificateError::*;
    use webpki::Error::{CaUsedAsEndEntity, EndEntityUsedAsCa, NameConstraintViolation};

    let other = if let Other(other) = rejection { other.0.downcast_ref() } else { None };
    let flaw = match (rejection, other) {
        (UnknownIssuer | BadSignature, _) => return None,
        (_, Some(CaUsedAsEndEntity)) if own.is_self_signed() => return None,
        (_, Some(CaUsedAsEndEntity)) => "it is an authority's certificate (CA:TRUE)",
        (_, Some(EndEntityUsedAsCa)) => "its issuer is no authority (CA:FALSE)",
        (_, Some(NameConstraintViolation)) => "its authority may not issue that name",
        (InvalidPurpose | InvalidPurposeContext { .. }, _) => "it is not for a server (serverAuth)",
        (
            UnsupportedSignatureAlgorithmContext { .. }
            | UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
            _,
        ) => "its signature is not a plain one with SHA-256, SHA-384 or SHA-512",
        (_, Some(other)) => &other.to_string(),
        _ => &rejection.to_string(),
    };
    Some(format!("unusable certificate: {flaw}; issue it again"))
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
