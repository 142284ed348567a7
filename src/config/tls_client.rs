//! The settings with which the proxy is a TLS client, which `[upstream]` and `[fleet]` both have.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use rustls::pki_types::ServerName;

use super::value::{Input, Value};
use super::{File, Fleet, Upstream};

/// The TLS settings of one table. Each field is the key of the same name there.
pub struct TlsClient<'a> {
    /// The name of the table.
    pub table: &'static str,
    pub ca_file: Option<&'a File>,
    pub fingerprints: &'a [Fingerprint],
    pub tls_name: Option<&'a ServerName<'static>>,
    pub cert: Option<&'a File>,
    pub key: Option<&'a File>,
}

impl TlsClient<'_> {
    /// Returns the first of the keys that is set, if any is. `key` is left out, because it is
    /// refused without `cert` anyway.
    pub fn first_key_set(&self) -> Option<&'static str> {
        let keys = [
            ("ca_file", self.ca_file.is_some()),
            ("fingerprints", !self.fingerprints.is_empty()),
            ("tls_name", self.tls_name.is_some()),
            ("cert", self.cert.is_some()),
        ];
        keys.into_iter().find(|(_, is_set)| *is_set).map(|(key, _)| key)
    }

    /// Tells whether a certificate that any public authority has issued for the host is trusted.
    pub fn trusts_any_public_host(&self) -> bool {
        self.ca_file.is_none() && self.fingerprints.is_empty() && self.tls_name.is_none()
    }
}

impl Upstream {
    /// Returns the settings for TLS to the directory.
    pub fn tls(&self) -> TlsClient<'_> {
        TlsClient {
            table: "upstream",
            ca_file: self.ca_file.as_ref(),
            fingerprints: &self.fingerprints.0,
            tls_name: self.tls_name.as_ref(),
            cert: self.cert.as_ref(),
            key: self.key.as_ref(),
        }
    }
}

impl Fleet {
    /// Returns the settings for TLS to Redis and its sentinels.
    pub fn tls(&self) -> TlsClient<'_> {
        TlsClient {
            table: "fleet",
            ca_file: self.ca_file.as_ref(),
            fingerprints: &self.fingerprints.0,
            tls_name: self.tls_name.as_ref(),
            cert: self.cert.as_ref(),
            key: self.key.as_ref(),
        }
    }
}

/// The SHA-256 digest of a certificate in DER.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    /// Returns the fingerprint of `certificate`.
    pub fn of(certificate: &[u8]) -> Self {
        let hash = digest(&SHA256, certificate);
        Self(std::array::from_fn(|index| hash.as_ref()[index]))
    }
}

/// Shows plain hexadecimal digits, as the setting takes them.
impl fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

/// A list of fingerprints. Each is written as hexadecimal digits, with or without colons, and may
/// have the label that `openssl x509 -fingerprint -sha256` prints before it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Fingerprints(Vec<Fingerprint>);

impl Value for Fingerprints {
    const IS_LIST: bool = true;

    fn read(input: &Input) -> Result<Self, String> {
        let items = Vec::<String>::read(input)?;
        if items.iter().any(String::is_empty) {
            return Err("a fingerprint is blank, which would pin nothing".to_owned());
        }
        let text = items.join(" ").to_ascii_lowercase();
        // A colon stands for each label, so that a label with no digits is an error.
        let text = text.replace("sha256 fingerprint=", ":").replace("sha256:", ":");

        let fingerprints = text.split_whitespace().map(|written| {
            let hint = "write a SHA-256 fingerprint, of 64 hexadecimal digits; `ttldap check` \
                        prints it, as does `openssl x509 -noout -fingerprint -sha256`";
            let digits = written.chars().filter(|&it| it != ':').map(|it| it.to_digit(16));
            let digits: Vec<u32> = digits.collect::<Option<_>>().ok_or(hint)?;
            let digits: [u32; 64] = digits.try_into().map_err(|_| hint)?;
            Ok(Fingerprint(std::array::from_fn(|at| {
                (digits[2 * at] * 16 + digits[2 * at + 1]) as u8
            })))
        });
        fingerprints.collect::<Result<_, _>>().map(Self)
    }
}

impl Value for ServerName<'static> {
    fn read(input: &Input) -> Result<Self, String> {
        let name = input.single()?.to_ascii_lowercase();
        Self::try_from(name)
            .map_err(|_| "write a host name or an address, such as dc1.example.org".to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fingerprint_is_read_in_each_form_that_tools_print() {
        let fingerprint = Fingerprint::of(b"test");
        let plain = fingerprint.to_string();
        let with_colons = fingerprint.0.map(|byte| format!("{byte:02X}")).join(":");
        let read = |text: &str| Fingerprints::read(&Input::from_text(text));

        assert!(plain.starts_with("9f86d0"));
        for label in ["", "sha256 Fingerprint=", "SHA256 Fingerprint=", "SHA256:"] {
            let both = format!("{label}{plain}, {label}{with_colons}");
            assert_eq!(read(&both), Ok(Fingerprints(vec![fingerprint; 2])));
        }
        for wrong in [&plain[..40], &format!("{plain}0"), &plain.replace('9', "g"), "é", "sha256:"]
        {
            assert!(read(wrong).is_err(), "{wrong}");
        }
    }
}
