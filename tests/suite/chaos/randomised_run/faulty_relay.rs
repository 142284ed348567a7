//! A relay between the proxy and the directory that delays, cuts off and refuses requests at
//! random, for the randomised run.
//!
//! In this file the "client" is the proxy, which takes the relay for one of its upstreams.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use fastrand::Rng;

use crate::support::protocol::{UNSOLICITED_ID, code, tag};
use crate::support::request::{TREE_DELETE, notification, result};
use crate::support::{ANN, Response, ber, sleep_ms};

/// A relay from a loopback port of its own to the directory, with a thread for each connection.
pub struct FaultyRelay {
    port: u16,
    state: Arc<RelayState>,
}

impl FaultyRelay {
    /// Starts a relay to the server on this loopback port. `seed` determines its faults.
    pub fn start(server_port: u16, seed: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(RelayState {
            seed,
            times_seen: Mutex::new(vec![0; 1 << u16::BITS]),
            has_seen_ann_first: AtomicBool::new(false),
        });

        let weak_state = Arc::downgrade(&state);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(state) = weak_state.upgrade() else { return };
                thread::spawn(move || relay(&client, server_port, &state));
            }
        });

        Self { port, state }
    }

    /// Tells whether Ann's bind was ever the first bind of a connection.
    ///
    /// No client of the proxy sends it first, so the proxy must not either: a gateway that adds a
    /// second factor lets each connection's first bind pass without one.
    pub fn has_seen_ann_first(&self) -> bool {
        self.state.has_seen_ann_first.load(Ordering::Relaxed)
    }

    /// Returns the URL that the proxy uses in place of the directory's.
    pub fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.port)
    }
}

/// What all the connections of one relay have in common.
struct RelayState {
    seed: u64,
    /// How often each request has been seen, indexed by 16 bits of its hash.
    times_seen: Mutex<Vec<u64>>,
    has_seen_ann_first: AtomicBool,
}

impl RelayState {
    /// Counts a request, and returns the generator that decides its fault. That depends on the
    /// seed, the request's bytes and how often they were seen before, but not on its connection.
    fn random_for(&self, request: &[u8]) -> Rng {
        let mut hasher = DefaultHasher::new();
        (self.seed, request).hash(&mut hasher);
        let index = usize::from(hasher.finish() as u16);

        let mut times_seen = self.times_seen.lock().unwrap();
        times_seen[index] += 1;
        times_seen[index].hash(&mut hasher);
        Rng::with_seed(hasher.finish())
    }
}

/// What goes wrong with one request.
enum Fault {
    /// The relay closes the connection without passing the request on.
    Disconnect,
    /// The same as `Disconnect`, after an unsolicited notification with the result `unavailable`.
    DisconnectWithNotice,
    /// The relay answers with this result code, and the directory never gets the request.
    Refuse { result_code: u32 },
    /// The connection ends partway through the response at this position, if the answer has one.
    CutResponse { index: usize },
    /// The request reaches the directory late.
    DelayRequest { milliseconds: u64 },
    /// The directory acts at once, but its first response is passed on late.
    DelayAnswer { milliseconds: u64 },
    /// A harmless unsolicited notification comes before the answer.
    Notify,
}

impl Fault {
    /// Chooses the fault for a request. About two thirds of all requests get none.
    fn choose(request: &[u8], random: &mut Rng) -> Option<Self> {
        let refuse = |random: &mut Rng| Self::Refuse {
            result_code: random.u32(code::BUSY..=code::UNAVAILABLE),
        };

        if is_probe(request) && random.bool() {
            return Some(refuse(random));
        }

        let fault = match random.u16(..1000) {
            0..5 => Self::Disconnect,
            5..8 => Self::DisconnectWithNotice,
            8..16 => refuse(random),
            16..46 => Self::CutResponse { index: random.usize(..3) },
            46..96 => Self::DelayRequest { milliseconds: random.u64(..30) },
            96..296 => Self::DelayAnswer { milliseconds: random.u64(..60) },
            // This is beyond the proxy's timeout.
            296 => Self::DelayAnswer { milliseconds: 700 },
            297..320 => Self::Notify,
            _ => return None,
        };
        Some(fault)
    }
}

/// Tells whether `request` is the proxy's probe, which learns whether `ttl` comes with `*`.
///
/// Probes are rare, so half of them are refused. That must not hit the reads of a changed entry:
/// when one of those fails, the proxy invalidates widely, which hides its other faults.
fn is_probe(request: &[u8]) -> bool {
    let asks_only_for = |name| request.ends_with(&ber::nested(tag::SEQUENCE, &[ber::string(name)]));
    request[0] == tag::SEARCH_REQUEST
        && ber::contains(request, "uid=e3")
        && (asks_only_for("*") || asks_only_for("ttl"))
}

/// Relays one connection until it ends. It takes one request at a time, as a server may.
fn relay(mut client: &TcpStream, server_port: u16, state: &RelayState) -> io::Result<()> {
    let mut server = &TcpStream::connect(("127.0.0.1", server_port))?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let mut requests = BufReader::new(client);
    let mut responses = BufReader::new(server);
    let mut has_seen_bind = false;

    loop {
        let (id, request) = ber::read_message(&mut requests)?;
        if request[0] == tag::BIND_REQUEST && !has_seen_bind {
            has_seen_bind = true;
            if ber::contains(&request, ANN) {
                state.has_seen_ann_first.store(true, Ordering::Relaxed);
            }
        }

        let mut random = state.random_for(&request);
        let final_tag = match request[0] {
            tag::UNBIND_REQUEST => return Ok(()),
            // The request that it names has been answered in full.
            tag::ABANDON_REQUEST => continue,
            tag::SEARCH_REQUEST => tag::SEARCH_RESULT_DONE,
            tag::DELETE_REQUEST => tag::DELETE_RESPONSE,
            request_tag => request_tag + 1,
        };

        let mut answer_delay = 0;
        let mut cut_at = None;
        match Fault::choose(&request, &mut random) {
            Some(Fault::Disconnect) => return client.shutdown(Shutdown::Both),
            Some(Fault::DisconnectWithNotice) => {
                let notice = result(tag::EXTENDED_RESPONSE, code::UNAVAILABLE).body();
                return client.write_all(&ber::message(UNSOLICITED_ID, &notice));
            }
            Some(Fault::Refuse { result_code }) => {
                client.write_all(&ber::message(id, &result(final_tag, result_code).body()))?;
                continue;
            }
            Some(Fault::CutResponse { index }) => cut_at = Some(index),
            Some(Fault::DelayRequest { milliseconds }) => sleep_ms(milliseconds),
            Some(Fault::DelayAnswer { milliseconds }) => answer_delay = milliseconds,
            Some(Fault::Notify) => {
                client.write_all(&ber::message(UNSOLICITED_ID, &notification().body()))?;
            }
            None => {}
        }

        server.write_all(&ber::message(id, &request))?;

        for index in 0.. {
            let (_, body) = ber::read_message(&mut responses)?;
            let mut response = Response(body);

            // OpenLDAP ignores the tree delete control. Active Directory stops at a limit with part
            // of the work done, so the relay gives its result for a delete that has happened.
            if ber::contains(&request, TREE_DELETE) && response.code() == code::SUCCESS {
                response = Response(result(final_tag, code::ADMIN_LIMIT_EXCEEDED).body());
            }

            let message = ber::message(id, &response.0);
            if index == 0 {
                sleep_ms(answer_delay);
            }
            if cut_at == Some(index) {
                let length = random.usize(..message.len());
                return client.write_all(&message[..length]);
            }

            client.write_all(&message)?;
            if response.is_final() {
                break;
            }
        }
    }
}
