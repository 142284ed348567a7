//! Reads certificates and keys from the PEM files that the configuration names.
//!
//! A [`File`] that is formatted with `{:?}` shows its path, never its content.

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::certificate::Certificate;
use super::{TlsError, provider};
use crate::config::File;

/// Returns every certificate in a PEM file. Fails if the PEM is malformed, or holds no certificate.
pub fn certificates(file: &File) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let pem = clean(file);
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    match parsed {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(TlsError(format!(
            "{file:?} must hold whole certificates in PEM (BEGIN CERTIFICATE); \
             `openssl x509 -inform der` converts one from the binary form"
        ))),
    }
}

/// Returns the chain in `cert` together with its `key`, for the proxy to present.
pub fn key_pair(cert: &File, key: &File) -> Result<CertifiedKey, TlsError> {
    let chain = certificates(cert)?;
    let first = Certificate::parse(&chain[0]);
    let error = match CertifiedKey::from_der(chain, private_key(key)?, &provider()) {
        Ok(pair) => return Ok(pair),
        Err(error) => error,
    };

    let problem = if matches!(error, rustls::Error::InconsistentKeys(_)) {
        format!("key mismatch: {key:?} is not the key of the first certificate in {cert:?}")
    } else if let Some(bits) = first.as_ref().and_then(Certificate::short_rsa_key) {
        format!("{cert:?} has a short RSA key, of {bits} bits; make one of at least 2048 bits")
    } else if first.is_some_and(|first| first.is_version_1()) {
        format!("{cert:?} is a version 1 certificate; issue it again, with a subjectAltName")
    } else {
        format!("{cert:?} with {key:?} cannot be used: {error}")
    };
    Err(TlsError(problem))
}

/// Returns the first private key in a PEM file. A key that needs a passphrase cannot be read.
fn private_key(file: &File) -> Result<PrivateKeyDer<'static>, TlsError> {
    // The parser's error is left out, because it may quote the key.
    PrivateKeyDer::from_pem_slice(&clean(file)).map_err(|_| {
        TlsError(format!("{file:?} must hold a private key in PEM, without a passphrase"))
    })
}

/// Returns the file's content without the indentation, trailing spaces and carriage returns that
/// copying and pasting leave.
fn clean(file: &File) -> Vec<u8> {
    let lines = file.content.split(|byte| b"\r\n".contains(byte));
    let trimmed_lines: Vec<&[u8]> = lines.map(|line| line.trim_ascii()).collect();
    trimmed_lines.join(&b'\n')
}
