//! The type of the settings `fleet.url` and `fleet.sentinels`: the address of the Redis or Valkey
//! server through which the proxy's replicas share answers and invalidations, or of a sentinel.
//!
//! It implements [`Value`], which turns the user's text into a setting, or else returns a hint that
//! says what to write.

use std::fmt;

use super::value::{Input, Value};

/// A URL that the `redis` crate accepts, as the user wrote it. It may hold a password, so `Debug`
/// shows only part of it, and no error quotes it.
#[derive(Clone, PartialEq)]
pub struct RedisUrl(String);

impl RedisUrl {
    /// Returns the whole URL, with any password. It must not be logged.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Returns whether the scheme is one that connects with TLS.
    pub fn is_tls(&self) -> bool {
        let url = self.0.to_ascii_lowercase();
        url.starts_with("rediss:") || url.starts_with("valkeys:")
    }

    /// Returns whether the URL names a port.
    pub fn has_port(&self) -> bool {
        redis::parse_redis_url(&self.0).is_some_and(|url| url.port().is_some())
    }

    /// Returns the host, if the URL has one and no port. Sentinels know a primary by such a name.
    pub fn as_primary_name(&self) -> Option<String> {
        if self.has_port() {
            return None;
        }
        redis::parse_redis_url(&self.0)?.host_str().map(str::to_owned)
    }
}

impl Value for RedisUrl {
    fn read(input: &Input) -> Result<Self, String> {
        let url = input.single()?;

        // The `redis` crate takes `#insecure` as permission to skip verifying the certificate.
        if url.contains('#') {
            return Err("remove the # part: certificates are always verified".to_owned());
        }

        // The crate's own error is not passed on, because it might quote the password.
        match redis::IntoConnectionInfo::into_connection_info(url) {
            Ok(_) => Ok(Self(url.to_owned())),
            Err(_) => Err("write redis://HOST:6379 or rediss://HOST:6379, with an optional USER@ \
                           before the host and /DATABASE after it"
                .to_owned()),
        }
    }
}

/// Shows the scheme and the address. It leaves out `USER:PASSWORD@` and the query, which can hold a
/// password too.
impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (scheme, rest) = self.0.split_once(':').unwrap_or_default();
        let rest = rest.trim_start_matches("//");
        let before_query = rest.split('?').next().unwrap_or_default();
        let address = before_query.rsplit('@').next().unwrap_or_default();
        write!(f, "{scheme}://{address}")
    }
}
