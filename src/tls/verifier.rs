//! Decides whether a server's certificate is trusted. There are three ways, and none of them
//! accepts any certificate:
//!
//! - With `fingerprints`, it must be one of those. Its names and dates then add nothing.
//! - It is itself among the trusted certificates, as a self-signed one must be.
//! - A trusted authority has issued it.
//!
//! In each case the server must also prove that it has the certificate's key.

use std::cell::RefCell;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use webpki::RawPublicKeyEntity;

use super::certificate::Certificate;
use super::{TlsError, pem, provider};
use crate::config::{File, Fingerprint, TlsClient};

tokio::task_local! {
    /// What the handshake that this task is making has shown. `rustls` keeps none of it after a
    /// failure.
    pub static OBSERVED: RefCell<Observed>;
}

/// What a server has done in a handshake.
#[derive(Default)]
pub struct Observed {
    /// The certificates that it has presented, its own first.
    pub chain: Vec<CertificateDer<'static>>,
    /// Whether those were found to be trusted. It must then still prove that it has the key.
    pub is_trusted: bool,
    /// Whether it has asked for a client certificate.
    pub asks_for_certificate: bool,
}

/// The rules for the certificates of one kind of server: the directory's, or Redis's.
#[derive(Debug)]
pub struct Verifier {
    pins: Vec<Fingerprint>,
    /// The trusted certificates. They are absent if there are pins and no `ca_file`.
    trusted: Option<TrustStore>,
    /// Whether a common name counts in a certificate that an authority has issued. An operator who
    /// has named both the authority and the name has asked for that.
    accepts_common_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

/// The certificates in `ca_file`, or else the system's.
#[derive(Debug)]
struct TrustStore {
    roots: RootCertStore,
    fingerprints: Vec<Fingerprint>,
}

impl Verifier {
    /// Loads the trusted certificates. Fails if there are none, or if one in `ca_file` is unusable.
    pub fn new(settings: &TlsClient) -> Result<Self, TlsError> {
        let trusted = match settings.ca_file {
            Some(ca_file) => Some(TrustStore::of_file(ca_file)?),
            None if settings.fingerprints.is_empty() => Some(TrustStore::of_system()?),
            None => None,
        };
        Ok(Self {
            pins: settings.fingerprints.to_vec(),
            trusted,
            accepts_common_name: settings.ca_file.is_some() && settings.tls_name.is_some(),
            algorithms: provider().signature_verification_algorithms,
        })
    }

    /// Checks that `presented` is trusted for `name`, in one of the three ways.
    fn verify(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        now: UnixTime,
    ) -> Result<(), Error> {
        let fingerprint = Fingerprint::of(presented);
        let is_pinned = self.pins.contains(&fingerprint);
        if !is_pinned && !self.pins.is_empty() {
            return Err(CertificateError::ApplicationVerificationFailure.into());
        }
        let Some(trusted) = &self.trusted else { return Ok(()) };

        let is_trusted_itself = trusted.fingerprints.contains(&fingerprint);
        if is_trusted_itself {
            verify_dates(presented, now)?;
        } else {
            let parsed = ParsedCertificate::try_from(presented)?;
            let (roots, algorithms) = (&trusted.roots, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms,
            )?;
        }

        if !is_pinned {
            let accepts_common_name = is_trusted_itself
                || (self.accepts_common_name && !trusted.may_constrain_names(intermediates));
            verify_name(presented, name, accepts_common_name)?;
        }
        Ok(())
    }

    /// Checks a signature in the handshake against a certificate that `rustls` cannot parse, such
    /// as one of version 1. Only a certificate that is trusted for its own sake gets this far.
    fn verify_with_bare_key(
        &self,
        message: &[u8],
        key: &SubjectPublicKeyInfoDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = RawPublicKeyEntity::try_from(key).map_err(|_| CertificateError::BadEncoding)?;
        let schemes = self.algorithms.mapping.iter().filter(|(it, _)| *it == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);

        if algorithms.any(|it| key.verify_signature(*it, message, signed.signature()).is_ok()) {
            return Ok(HandshakeSignatureValid::assertion());
        }
        Err(CertificateError::BadSignature.into())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let result = self.verify(presented, intermediates, name, now);

        let _ = OBSERVED.try_with(|observed| {
            let chain = [presented].into_iter().chain(intermediates);
            let mut observed = observed.borrow_mut();
            observed.chain = chain.map(|it| it.clone().into_owned()).collect();
            observed.is_trusted = result.is_ok();
        });
        result.map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match key_of_unparsable(presented) {
            Some(key) => self.verify_with_bare_key(message, &key, signed),
            None => crypto::verify_tls12_signature(message, presented, signed, &self.algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.algorithms;
        match key_of_unparsable(presented) {
            Some(key) => {
                crypto::verify_tls13_signature_with_raw_key(message, &key, signed, algorithms)
            }
            None => crypto::verify_tls13_signature(message, presented, signed, algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        // A key of 1024 bits is too short to sign with this, and OpenLDAP then hangs up without a
        // word. With it last, the certificate arrives, and the error can name its key.
        let mut schemes = self.algorithms.supported_schemes();
        schemes.sort_by_key(|&scheme| scheme == SignatureScheme::RSA_PSS_SHA512);
        schemes
    }
}

impl TrustStore {
    /// Fails if any certificate in `file` is unusable.
    fn of_file(file: &File) -> Result<Self, TlsError> {
        let mut store = Self::empty();
        for certificate in pem::certificates(file)? {
            store.add(certificate).map_err(|error| TlsError(format!("{file:?}: {error}")))?;
        }
        Ok(store)
    }

    /// Skips the system's unusable certificates, and fails only if none is left.
    fn of_system() -> Result<Self, TlsError> {
        let mut store = Self::empty();
        for certificate in rustls_native_certs::load_native_certs().certs {
            let _ = store.add(certificate);
        }

        if store.fingerprints.is_empty() {
            let message = "the system trusts no authority; install ca-certificates, or set ca_file";
            return Err(TlsError(message.to_owned()));
        }
        Ok(store)
    }

    /// Tells whether a root or one of `intermediates` may limit the names that it vouches for.
    /// `rustls` holds only subjectAltNames to such limits.
    fn may_constrain_names(&self, intermediates: &[CertificateDer]) -> bool {
        self.roots.roots.iter().any(|root| root.name_constraints.is_some())
            || intermediates
                .iter()
                .any(|it| Certificate::parse(it).is_none_or(|it| it.constrains_names()))
    }

    fn empty() -> Self {
        Self { roots: RootCertStore::empty(), fingerprints: Vec::new() }
    }

    /// Trusts `certificate` itself, and what it has issued unless it is only a server's. `rustls`
    /// would take any root for an authority.
    fn add(&mut self, certificate: CertificateDer) -> Result<(), Error> {
        let fingerprint = Fingerprint::of(&certificate);
        if !Certificate::parse(&certificate).is_some_and(|it| it.denies_being_authority()) {
            self.roots.add(certificate)?;
        }
        self.fingerprints.push(fingerprint);
        Ok(())
    }
}

/// Checks that a certificate is valid at `now`.
fn verify_dates(presented: &CertificateDer, now: UnixTime) -> Result<(), Error> {
    let validity = Certificate::parse(presented).ok_or(CertificateError::BadEncoding)?.validity();
    if now < UnixTime::since_unix_epoch(*validity.start()) {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > UnixTime::since_unix_epoch(*validity.end()) {
        return Err(CertificateError::Expired.into());
    }
    Ok(())
}

/// Checks that a certificate is for `name`. With `accepts_common_name`, one that has no
/// subjectAltName may have it as its common name.
fn verify_name(
    presented: &CertificateDer,
    name: &ServerName,
    accepts_common_name: bool,
) -> Result<(), Error> {
    if accepts_common_name
        && let Some(certificate) = Certificate::parse(presented)
        && !certificate.has_alternative_names()
    {
        let is_name = |common: String| is_covered_by(name, &common);
        if certificate.common_name().is_some_and(is_name) {
            return Ok(());
        }
        return Err(CertificateError::NotValidForName.into());
    }
    verify_server_name(&ParsedCertificate::try_from(presented)?, name)
}

/// Tells whether `name` is the common name `common`, in which a leading `*` stands for one label.
fn is_covered_by(name: &ServerName, common: &str) -> bool {
    let text = name.to_str();
    let text = text.trim_end_matches('.');
    match (common.strip_prefix("*."), text.split_once('.')) {
        (Some(domain), Some((_, parent))) if matches!(name, ServerName::DnsName(_)) => {
            domain.contains('.') && domain.eq_ignore_ascii_case(parent)
        }
        _ => common.eq_ignore_ascii_case(text),
    }
}

/// Returns the public key of a certificate that `rustls` cannot parse, and `None` for any other.
fn key_of_unparsable(presented: &CertificateDer) -> Option<SubjectPublicKeyInfoDer<'static>> {
    if ParsedCertificate::try_from(presented).is_ok() {
        return None;
    }
    Some(Certificate::parse(presented)?.public_key()?.into())
}
