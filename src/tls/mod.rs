//! Sets up TLS from the configuration, and describes TLS failures in plain words.
//!
//! The proxy is a TLS server to its clients ([`acceptor`]), and a TLS client to the directory and
//! to Redis ([`Connector`]). Both sides speak TLS 1.2 and 1.3, on the cryptography of `aws-lc-rs`.

mod connector;

mod explain;
mod verifier;

mod pem;

mod certificate;

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::sign::SingleCertAndKey;
use tokio_rustls::TlsAcceptor;

use crate::config;
pub use connector::{Connector, Handshake, HandshakeError};
pub use explain::explain;

/// The error for a certificate or a key that cannot be used. It holds the message for the operator.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(pub String);

/// Builds the acceptor for clients' connections, from the `[tls]` section. Returns `None` if no
/// certificate is set. Clients are not asked for a certificate.
pub fn acceptor(tls: &config::Tls) -> Result<Option<TlsAcceptor>, TlsError> {
    let (Some(cert), Some(key)) = (&tls.cert, &tls.key) else {
        return Ok(None);
    };

    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .expect("the provider supports them")
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(pem::key_pair(cert, key)?)));
    Ok(Some(TlsAcceptor::from(Arc::new(config))))
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
