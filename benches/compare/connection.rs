//! One connection of the load generator, of which `load` runs many at once.
//!
//! It sends requests from a `Script`. The loop is closed: a new request goes out only when an
//! earlier one has its answer. While the clock runs, responses are only counted, since comparing
//! their bytes would make the generator the limit.
//!
//! The caller chooses the requests with `next_exchange`. That is given the current time, and
//! returns a position in the script, or `None` when the connection should send no more.

use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::framing::{READ_BUFFER_SIZE, put_message, split_message};
use crate::server::PKI;
use crate::support::protocol::tag;
use crate::support::request::{bind, unbind};
use crate::support::{ADMIN, PASSWORD};
use crate::workload::{ConnectionMode, Script};

/// The body of an anonymous bind, encoded in advance because it is sent while the clock runs.
const ANONYMOUS_BIND: &[u8] = b"\x60\x07\x02\x01\x03\x04\0\x80\0";
/// The end of a response with the result success, no matched DN and no message.
const SUCCESS: &[u8] = b"\x0a\x01\0\x04\0\x04\0";

/// A connection with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Connects to a loopback port, and does the handshake or bind that `mode` calls for.
pub async fn open(port: u16, mode: ConnectionMode) -> Box<dyn Stream> {
    let mut socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    socket.set_nodelay(true).unwrap();

    match mode {
        ConnectionMode::Plain => {}
        ConnectionMode::Tls => {
            let connector = tokio_rustls::TlsConnector::from(PKI.client_config());
            let stream = connector.connect("localhost".try_into().unwrap(), socket).await.unwrap();
            return Box::new(stream);
        }
        ConnectionMode::Bound => send_bind(&mut socket, &bind(ADMIN, PASSWORD).body()).await,
        ConnectionMode::ShortLived => send_bind(&mut socket, ANONYMOUS_BIND).await,
    }
    Box::new(socket)
}

/// Sends an encoded bind and waits for its result, which must be success.
async fn send_bind(socket: &mut TcpStream, bind: &[u8]) {
    let mut request = Vec::new();
    let mut response = Vec::with_capacity(64);
    put_message(&mut request, 1, bind);
    socket.write_all(&request).await.unwrap();

    while split_message(&mut &response[..]).is_none() {
        assert!(socket.read_buf(&mut response).await.unwrap() > 0, "the server hung up");
    }
    assert!(response.ends_with(SUCCESS), "{}", response.escape_ascii());
}

/// Sends each search on a new connection, between an anonymous bind and an unbind. Returns how long
/// each connection took, from connecting to closing.
pub async fn run_short_lived(
    port: u16,
    script: Script,
    mut next_exchange: impl FnMut(Instant) -> Option<usize>,
) -> Vec<Duration> {
    let mut unbind_message = Vec::new();
    put_message(&mut unbind_message, 2, &unbind().body());
    let mut delays = Vec::new();

    while let Some(exchange) = next_exchange(Instant::now()) {
        let began = Instant::now();
        let mut stream = open(port, ConnectionMode::ShortLived).await;

        let mut unsent = Some(exchange);
        run_searches(&mut stream, script.clone(), 1, move |_| unsent.take()).await;

        stream.write_all(&unbind_message).await.unwrap();
        // The server closes first, so that the generator does not run out of ports.
        let _ = stream.read(&mut [0]).await;
        delays.push(began.elapsed());
    }
    delays
}

/// A search in flight. Its message ID is its position among the connection's slots, plus one.
struct Slot {
    /// Its position in the script.
    exchange: usize,
    responses_seen: usize,
    sent: Instant,
}

/// Keeps up to `in_flight` searches in flight on an open connection, until `next_exchange` has no
/// more and all are answered. Returns how long each answer took.
pub async fn run_searches(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    Script { exchanges, checks_bytes }: Script,
    in_flight: usize,
    mut next_exchange: impl FnMut(Instant) -> Option<usize>,
) -> Vec<Duration> {
    let mut input = Vec::with_capacity(READ_BUFFER_SIZE);
    let mut output = Vec::new();
    let mut queue_search = |id: u32, sent, output: &mut Vec<u8>| {
        let exchange = next_exchange(sent)?;
        put_message(output, id, &exchanges[exchange].request);
        Some(Slot { exchange, responses_seen: 0, sent })
    };

    let mut slots = Vec::new();
    for id in 1..=in_flight as u32 {
        let Some(slot) = queue_search(id, Instant::now(), &mut output) else { break };
        slots.push(slot);
    }

    let mut unanswered = slots.len();
    let mut delays = Vec::new();
    while unanswered > 0 {
        stream.write_all(&output).await.unwrap();
        output.clear();
        assert!(stream.read_buf(&mut input).await.unwrap() > 0, "the server hung up");
        let now = Instant::now();

        let mut rest = &input[..];
        while let Some((id, body)) = split_message(&mut rest) {
            let slot = &mut slots[id as usize - 1];
            if checks_bytes {
                let expected = &exchanges[slot.exchange].answer.0[slot.responses_seen];
                assert!(body == expected.0, "wrong: {}", body.escape_ascii());
                slot.responses_seen += 1;
            }

            if body[0] == tag::SEARCH_RESULT_DONE {
                assert!(body.ends_with(SUCCESS), "failed: {}", body.escape_ascii());
                delays.push(now - slot.sent);
                match queue_search(id, now, &mut output) {
                    Some(next) => *slot = next,
                    None => unanswered -= 1,
                }
            }
        }
        input.drain(..input.len() - rest.len());
    }
    delays
}
