//! The types of settings that are network addresses: LDAP URLs, and the HTTP server's address.
//!
//! Each implements [`Value`], which turns the user's text into a setting, or else returns a hint
//! that says what to write. Only the syntax is checked here; no host name is resolved.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;

use percent_encoding::percent_decode_str;

use super::value::{Input, Value};

/// The port of an `ldap://` URL that names none.
const LDAP_PORT: u16 = 389;

/// The port of an `ldaps://` URL that names none.
const LDAPS_PORT: u16 = 636;

/// An address at which the proxy listens or a directory server is reached. It is written as an LDAP
/// URL (RFC 4516) without the base DN and the other parts of a search.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// An `ldap://` or `ldaps://` URL.
    Tcp {
        /// A host name in lower case, or an IP address. An IPv6 address has no brackets.
        host: String,
        port: u16,
        /// Whether the scheme is `ldaps`.
        is_tls: bool,
    },
    /// An `ldapi://` URL, as the path of its Unix socket.
    Unix(PathBuf),
}

impl Endpoint {
    /// Returns whether TLS starts with the connection, as for `ldaps://`. StartTLS does not count.
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tcp { is_tls: true, .. })
    }

    /// Reads what follows `ldap://` or `ldaps://`.
    fn read_tcp(text: &str, is_tls: bool) -> Result<Self, String> {
        let (host, port) = host_and_port(text)?;
        let default_port = if is_tls { LDAPS_PORT } else { LDAP_PORT };
        Ok(Self::Tcp { host, port: port.unwrap_or(default_port), is_tls })
    }
}

impl Value for Endpoint {
    fn read(input: &Input) -> Result<Self, String> {
        let url = input.single()?;
        let (scheme, rest) = url.split_once("://").ok_or("write a URL, such as ldap://HOST:389")?;
        let rest = rest.strip_suffix('/').unwrap_or(rest);

        match scheme.to_ascii_lowercase().as_str() {
            "ldap" => Self::read_tcp(rest, false),
            "ldaps" => Self::read_tcp(rest, true),
            "ldapi" => match percent_decode_str(rest).decode_utf8() {
                Ok(path) if !path.is_empty() => Ok(Self::Unix(input.folder.join(&*path))),
                _ => Err("name the socket, as in ldapi://%2Frun%2Fslapd%2Fldapi".to_owned()),
            },
            _ => Err("the scheme must be ldap://, ldaps:// or ldapi://".to_owned()),
        }
    }
}

/// Shows the endpoint as a URL. One for TCP always has its port.
///
/// The default `fleet.namespace` is a digest of this text, so proxies of different versions share
/// answers through Redis only as long as it stays the same.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp { host, port, is_tls } => {
                let scheme = if *is_tls { "ldaps" } else { "ldap" };
                let is_ipv6 = host.contains(':');
                if is_ipv6 {
                    write!(f, "{scheme}://[{host}]:{port}")
                } else {
                    write!(f, "{scheme}://{host}:{port}")
                }
            }
            Self::Unix(path) => {
                let encoded = path.to_string_lossy().replace('%', "%25").replace('/', "%2F");
                write!(f, "ldapi://{encoded}")
            }
        }
    }
}

/// The host and the port on which the HTTP server listens. It is written `HOST:PORT`, and an
/// `http://` before it or a `/` after it is ignored.
#[derive(Clone, Debug, PartialEq)]
pub struct Address(pub String, pub u16);

impl Address {
    /// Returns the same host and port as an endpoint, whose scheme means nothing.
    pub fn to_endpoint(&self) -> Endpoint {
        Endpoint::Tcp { host: self.0.clone(), port: self.1, is_tls: false }
    }
}

impl Value for Address {
    fn read(input: &Input) -> Result<Self, String> {
        let text = input.single()?.to_ascii_lowercase();
        let text = text.trim_start_matches("http://").trim_end_matches('/');

        match host_and_port(text) {
            Ok((host, Some(port))) => Ok(Self(host, port)),
            _ => Err("write an address and a port, such as 127.0.0.1:9389 or [::1]:9389".into()),
        }
    }
}

/// Reads `HOST` or `HOST:PORT`, where an IPv6 address is in brackets. The error is a hint.
fn host_and_port(text: &str) -> Result<(String, Option<u16>), &'static str> {
    if text.contains('@') {
        return Err("leave the user and password out of the URL");
    }
    if text.contains(['/', '?']) {
        return Err("end the URL after the host and port; clients choose the base DN");
    }

    let (host, after_host) = split_host(text)?;
    if after_host.is_empty() {
        return Ok((host, None));
    }

    match after_host.strip_prefix(':').map(str::parse::<u16>) {
        Some(Ok(port)) => Ok((host, Some(port))),
        _ => Err("the port must be a number up to 65535"),
    }
}

/// Returns the host at the start of `text`, and the text that follows it. A name is put in lower
/// case and an IPv6 address in its shortest form, so that two spellings of one host are equal.
fn split_host(text: &str) -> Result<(String, &str), &'static str> {
    if let Some(bracketed) = text.strip_prefix('[') {
        let (host, rest) = bracketed.split_once(']').ok_or("close the IPv6 address with ]")?;
        let address: Ipv6Addr = host.parse().map_err(|_| "put an IPv6 address between [ and ]")?;
        return Ok((address.to_string(), rest));
    }
    if text.matches(':').count() > 1 {
        return Err("put an IPv6 address in brackets, as in ldap://[::1]:389");
    }

    let host_end = text.find(':').unwrap_or(text.len());
    let (host, rest) = text.split_at(host_end);
    let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    if host.is_empty() || !host.bytes().all(is_legal) {
        return Err("give a host name or an address; 0.0.0.0 listens on every interface");
    }
    Ok((host.to_ascii_lowercase(), rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<String, String> {
        Endpoint::read(&Input::from_text(text)).map(|endpoint| endpoint.to_string())
    }

    #[test]
    fn urls_are_read_as_people_write_them() {
        for (written, meant) in [
            ("LDAP://Host", "ldap://host:389"),
            ("ldap://host:3389/", "ldap://host:3389"),
            ("ldaps://host", "ldaps://host:636"),
            ("ldapi://%2frun%2Fldapi/", "ldapi://%2Frun%2Fldapi"),
            ("ldapi:///run/ldapi", "ldapi://%2Frun%2Fldapi"),
            ("ldap://[0::1]", "ldap://[::1]:389"),
            ("ldap://[::1]:1/", "ldap://[::1]:1"),
        ] {
            assert_eq!(read(written).as_deref(), Ok(meant));
        }
    }

    #[test]
    fn a_bad_url_gets_a_hint() {
        for (written, hint) in [
            ("host:389", "write a URL"),
            ("http://host", "scheme"),
            ("ldap://::1", "brackets"),
            ("ldap://host/dc=org", "base DN"),
            ("ldap://host:70000", "port"),
            ("ldapi:///", "name the socket"),
            ("ldap:///", "host name"),
            ("ldap://me:secret@host", "password"),
        ] {
            assert!(read(written).unwrap_err().contains(hint), "{written}");
        }
    }
}
