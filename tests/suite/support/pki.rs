//! A throwaway certificate authority, for tests that need TLS or client certificates.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;

/// A certificate authority, with the temporary folder that holds its certificate and those that it
/// has issued.
pub struct Pki {
    authority: CertifiedIssuer<'static, KeyPair>,
    folder: TempDir,
}

/// The paths of a certificate and its key.
pub struct Pair {
    pub cert: String,
    pub key: String,
}

impl Pki {
    /// Makes an authority with a new key and a random name.
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();

        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("CA {}", fastrand::u32(..)));
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();

        fs::write(folder.path().join("ca.pem"), authority.pem()).unwrap();
        Self { authority, folder }
    }

    /// Returns the path of the authority's certificate.
    pub fn ca_file(&self) -> String {
        self.path("ca.pem")
    }

    /// Issues a certificate for 127.0.0.1 and localhost.
    pub fn local(&self) -> Pair {
        self.issue(&["127.0.0.1", "localhost"], 2999)
    }

    /// Issues a certificate for `names` that expires on 1 January of `last_year`.
    pub fn issue(&self, names: &[&str], last_year: i32) -> Pair {
        let names: Vec<_> = names.iter().map(|name| name.to_string()).collect();
        let mut params = CertificateParams::new(names).unwrap();
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        self.sign(&params)
    }

    /// Issues a certificate for 127.0.0.1 that expires after `lifetime`.
    pub fn expiring_in(&self, lifetime: Duration) -> Pair {
        let mut params = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        params.not_after = (SystemTime::now() + lifetime).into();
        self.sign(&params)
    }

    fn sign(&self, params: &CertificateParams) -> Pair {
        let key = KeyPair::generate().unwrap();

        let stem = fastrand::u64(..);
        let pair = Pair {
            cert: self.path(&format!("{stem}.pem")),
            key: self.path(&format!("{stem}.key")),
        };
        fs::write(&pair.cert, params.signed_by(&key, &self.authority).unwrap().pem()).unwrap();
        fs::write(&pair.key, key.serialize_pem()).unwrap();
        pair
    }

    /// Returns the lines of slapd.conf that present this certificate and trust this authority.
    pub fn for_slapd(&self, Pair { cert, key }: Pair) -> String {
        let ca = self.ca_file();
        format!(
            "TLSCACertificateFile {ca}\nTLSCertificateFile {cert}\nTLSCertificateKeyFile {key}\n"
        )
    }

    /// Returns TLS settings for a client that trusts only this authority and has no certificate.
    pub fn client_config(&self) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.der().clone()).unwrap();

        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }
}

impl Pair {
    /// Returns the `cert` and `key` lines for the proxy's `[tls]` or `[upstream]` table.
    pub fn keys(&self) -> String {
        format!("cert = '{}'\nkey = '{}'\n", self.cert, self.key)
    }
}
