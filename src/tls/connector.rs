//! The proxy as a TLS client, of the directory or of Redis.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;

use rustls::client::ResolvesClientCert;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, HandshakeKind, SignatureScheme};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::certificate::Certificate;
use super::explain::{self, FailedHandshake};
use super::verifier::{OBSERVED, Verifier};
use super::{TlsError, pem, provider};
use crate::config::{Fingerprint, TlsClient};
use crate::net::Stream;

/// Secures connections with the TLS settings of one table. A server's certificate is always
/// verified: there is no way to turn that off.
pub struct Connector {
    inner: TlsConnector,
    verifier: Arc<Verifier>,
    /// The name of the table, for hints.
    table: &'static str,
    tls_name: Option<ServerName<'static>>,
    has_certificate: bool,
    /// The certificates in `ca_file`, which may be the cause of a failure.
    authorities: Vec<Certificate>,
}

/// What a handshake that succeeded has shown of the server.
pub struct Handshake {
    /// The fingerprint of its certificate.
    pub fingerprint: Option<Fingerprint>,
    /// The likely cause if the server hangs up before its first response. In TLS 1.3, it refuses a
    /// client only after that client has finished the handshake.
    pub cause_of_hang_up: Option<String>,
}

/// A handshake that failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("TLS: {problem}")]
pub struct HandshakeError {
    /// What is wrong, and how to mend it.
    pub problem: String,
    /// The fingerprint of the server's certificate, if it presented one.
    pub fingerprint: Option<Fingerprint>,
}

impl Connector {
    /// Fails if a certificate or the key in `settings` is unusable.
    pub fn new(settings: &TlsClient) -> Result<Self, TlsError> {
        let own_certificate = match (settings.cert, settings.key) {
            (Some(cert), Some(key)) => Some(Arc::new(pem::key_pair(cert, key)?)),
            _ => None,
        };
        let authorities = settings.ca_file.map(pem::certificates).transpose()?.unwrap_or_default();

        let verifier = Arc::new(Verifier::new(settings)?);
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("the provider supports them")
            .dangerous()
            .with_custom_certificate_verifier(Arc::clone(&verifier) as _)
            .with_client_cert_resolver(Arc::new(OwnCertificate(own_certificate)));
        Ok(Self {
            inner: TlsConnector::from(Arc::new(config)),
            verifier,
            table: settings.table,
            tls_name: settings.tls_name.cloned(),
            has_certificate: settings.cert.is_some(),
            authorities: authorities.iter().filter_map(|it| Certificate::parse(it)).collect(),
        })
    }

    /// Makes a handshake over `stream` with the server that is called `host`.
    pub async fn connect(
        &self,
        host: &str,
        stream: Stream,
    ) -> Result<(Stream, Handshake), HandshakeError> {
        let name = self.expected_name(host)?;
        let handshake = async {
            let result = self.inner.connect(name.clone(), stream).await;
            let result = result.and_then(|secured| self.verify_if_resumed(secured, &name));
            (result, OBSERVED.with(RefCell::take))
        };
        let (result, observed) = OBSERVED.scope(RefCell::default(), handshake).await;

        let fingerprint = observed.chain.first().map(|presented| Fingerprint::of(presented));
        let cause_of_hang_up = observed
            .asks_for_certificate
            .then(|| explain::refusal_of_client(self.table, self.has_certificate));
        match result {
            Ok(secured) => Ok((Box::new(secured), Handshake { fingerprint, cause_of_hang_up })),
            Err(error) => {
                let failed = FailedHandshake {
                    table: self.table,
                    name: &name.to_str(),
                    chain: observed.chain.iter().map_while(|it| Certificate::parse(it)).collect(),
                    is_trusted: observed.is_trusted,
                    authorities: &self.authorities,
                    cause_of_hang_up,
                };
                Err(HandshakeError { problem: failed.explain(&error), fingerprint })
            }
        }
    }

    /// Verifies the certificate of a session that was resumed, which `rustls` does not. It would
    /// otherwise outlive its expiry until either side restarts.
    fn verify_if_resumed(
        &self,
        secured: TlsStream<Stream>,
        name: &ServerName,
    ) -> io::Result<TlsStream<Stream>> {
        let (_, session) = secured.get_ref();
        if session.handshake_kind() == Some(HandshakeKind::Resumed)
            && let Some([own, issuers @ ..]) = session.peer_certificates()
        {
            let verified =
                self.verifier.verify_server_cert(own, issuers, name, &[], UnixTime::now());
            verified.map_err(io::Error::other)?;
        }
        Ok(secured)
    }

    /// Returns the name that the certificate of `host` must have.
    fn expected_name(&self, host: &str) -> Result<ServerName<'static>, HandshakeError> {
        if let Some(name) = &self.tls_name {
            return Ok(name.clone());
        }
        ServerName::try_from(host.to_owned()).map_err(|_| HandshakeError {
            problem: format!(
                "no certificate can have the name {host:?}; set {}.tls_name",
                self.table
            ),
            fingerprint: None,
        })
    }
}

/// Presents the proxy's certificate, if it has one, and notes that the server has asked for it.
#[derive(Debug)]
struct OwnCertificate(Option<Arc<CertifiedKey>>);

impl ResolvesClientCert for OwnCertificate {
    fn resolve(&self, _issuers: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let _ = OBSERVED.try_with(|observed| observed.borrow_mut().asks_for_certificate = true);
        self.0.clone()
    }

    fn has_certs(&self) -> bool {
        self.0.is_some()
    }
}
