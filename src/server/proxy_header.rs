//! Reads the header of HAProxy's PROXY protocol, by which a load balancer names the real client.
//!
//! On a listener with `proxy_protocol`, every connection must start with this header, before any
//! TLS or LDAP. Version 1 is a line of text, and version 2 is binary. This file finds where the
//! header ends, and the `ppp` crate parses it.

use std::io;
use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;

use crate::net::Stream;

/// The first byte of a version 1 header, which starts with `PROXY`.
const V1_FIRST_BYTE: u8 = b'P';

/// The length of the longest version 1 header, with its line ending.
const V1_MAX_LEN: usize = 107;

/// The first byte of the signature with which a version 2 header starts.
const V2_FIRST_BYTE: u8 = b'\r';

/// The length of the fixed part of a version 2 header. Its last two bytes give the length of the
/// rest.
const V2_FIXED_LEN: usize = 16;

/// The byte after the signature in a version 2 header with the command LOCAL, with which the load
/// balancer connects on its own behalf.
const V2_LOCAL: u8 = 0x20;

/// Reads a header of either version, and not a byte more. Returns the client's address.
///
/// Returns `None` if the header gives no IP address, as when the load balancer connects on its own
/// behalf. It fails if the stream does not start with a valid header. The caller sets the timeout.
pub async fn read(stream: &mut Stream) -> io::Result<Option<SocketAddr>> {
    match stream.read_u8().await? {
        V1_FIRST_BYTE => read_v1(stream).await,
        V2_FIRST_BYTE => read_v2(stream).await,
        _ => Err(malformed()),
    }
}

/// Reads the rest of a version 1 header, after its first byte.
async fn read_v1(stream: &mut Stream) -> io::Result<Option<SocketAddr>> {
    // Only the line ending shows where the header ends, so it is read one byte at a time.
    let mut bytes = vec![V1_FIRST_BYTE];
    while bytes.len() < V1_MAX_LEN && !bytes.ends_with(b"\n") {
        bytes.push(stream.read_u8().await?);
    }

    let header = v1::Header::try_from(&bytes[..]).map_err(|_| malformed())?;
    Ok(match header.addresses {
        v1::Addresses::Tcp4(ipv4) => Some((ipv4.source_address, ipv4.source_port).into()),
        v1::Addresses::Tcp6(ipv6) => Some((ipv6.source_address, ipv6.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

/// Reads the rest of a version 2 header, after its first byte.
async fn read_v2(stream: &mut Stream) -> io::Result<Option<SocketAddr>> {
    let mut bytes = vec![0; V2_FIXED_LEN];
    bytes[0] = V2_FIRST_BYTE;
    stream.read_exact(&mut bytes[1..]).await?;
    if !bytes.starts_with(v2::PROTOCOL_PREFIX) {
        return Err(malformed());
    }

    let rest_len = u16::from_be_bytes([bytes[V2_FIXED_LEN - 2], bytes[V2_FIXED_LEN - 1]]);
    stream.take(rest_len.into()).read_to_end(&mut bytes).await?;
    if bytes.len() < V2_FIXED_LEN + usize::from(rest_len) {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }

    // The rest of such a header must be ignored, but the crate would check its address family.
    if bytes[v2::PROTOCOL_PREFIX.len()] == V2_LOCAL {
        return Ok(None);
    }
    let header = v2::Header::try_from(&bytes[..]).map_err(|_| malformed())?;
    Ok(match header.addresses {
        v2::Addresses::IPv4(ipv4) => Some((ipv4.source_address, ipv4.source_port).into()),
        v2::Addresses::IPv6(ipv6) => Some((ipv6.source_address, ipv6.source_port).into()),
        v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
    })
}

/// Returns the error for bytes that are not a valid header.
fn malformed() -> io::Error {
    io::Error::other("the listener has proxy_protocol, and no valid PROXY header came")
}
