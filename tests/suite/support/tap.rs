//! A relay between the proxy and a real directory, which shows a test what the proxy sends.
//!
//! It keeps a list of all requests, and injects a `Fault` into those that a test has chosen, to get
//! behaviour that the server would not show. Each connection has one thread for its requests and
//! one for its responses. In this file the "client" is whoever connects, usually the proxy.

use std::collections::HashMap;
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use super::protocol::{NOTICE_OF_DISCONNECTION, UNSOLICITED_ID, code, tag};
use super::{PATIENCE, Response, ber, eventually};

/// The end of a search with which the proxy reads a changed entry: the attribute list `*` and `+`.
/// To a client's search it would add more.
pub const READ_BACK: &[u8] = b"\x30\x06\x04\x01*\x04\x01+";

/// A relay from a loopback port of its own to one LDAP server. Dropping it closes its connections.
pub struct Tap {
    address: SocketAddr,
    shared: Arc<Shared>,
}

/// What the tap does to the responses to one request. The server gets the request as usual, except
/// with `Refuse` and `Delay`.
#[derive(Clone)]
pub enum Fault {
    /// The responses wait for `Tap::release`, as do all behind them on the same connection.
    Hold,
    /// This many responses pass, and the rest wait for `Tap::release`.
    HoldAfter(usize),
    /// This many responses pass, and then half of the next before the connection is closed.
    CutAfter(usize),
    /// One response with this body is sent in place of all the server's.
    Replace(Vec<u8>),
    /// One response with this body is sent at once, and the server never gets the request.
    Refuse(Vec<u8>),
    /// The server gets the request this many milliseconds late. Later requests overtake it.
    Delay(u64),
    /// A Notice of Disconnection is sent in place of the responses, and the connection is closed.
    Disconnect,
    /// An unsolicited notification with this body is sent before the responses.
    Notify(Vec<u8>),
}

impl Fault {
    /// Makes the fault in which the response with this tag says `unavailable` (52).
    pub fn unavailable(response_tag: u8) -> Self {
        let code = ber::number(tag::ENUMERATED, code::UNAVAILABLE);
        Self::Refuse(ber::nested(response_tag, &[code, ber::string(""), ber::string("restoring")]))
    }
}

/// A request that the tap has received.
#[derive(Clone)]
pub struct Seen {
    /// The number of its connection, counted from 0 in the order of opening.
    pub connection: usize,
    /// Its message ID.
    pub id: u32,
    /// Its operation and controls, as they were encoded.
    pub body: Vec<u8>,
}

impl Tap {
    /// Starts a relay to the server on this loopback port.
    pub fn start(server_port: u16) -> Self {
        Self::at("127.0.0.1:0", server_port)
    }

    /// Does the same as [`Self::start`], and listens at this loopback `address`.
    pub fn at(address: &str, server_port: u16) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let tap = Self { address: listener.local_addr().unwrap(), shared: Arc::default() };

        let shared = Arc::clone(&tap.shared);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.state().is_stopped {
                    return;
                }
                let _ = Connection::start(&shared, client, server_port);
            }
        });

        tap
    }

    /// Returns the URL that the proxy uses in place of the server's.
    pub fn url(&self) -> String {
        format!("ldap://{}", self.address)
    }

    /// Injects `fault` into the next `times` requests whose bytes contain `marker`. The proxy's own
    /// reads of a changed entry count only for the marker [`READ_BACK`].
    pub fn inject(&self, marker: impl AsRef<[u8]>, times: usize, fault: Fault) {
        let rule = FaultRule { marker: marker.as_ref().to_vec(), times_left: times, fault };
        self.shared.state().rules.push(rule);
    }

    /// Waits until the server has answered this many requests whose responses are held.
    #[track_caller]
    pub fn await_held(&self, count: usize) {
        eventually(&format!("{count} requests are held"), || self.shared.state().held >= count);
    }

    /// Lets go of the responses that are held at this moment.
    pub fn release(&self) {
        let mut state = self.shared.state();
        state.held = 0;
        state.releases += 1;
        self.shared.released.notify_all();
    }

    /// Closes every open connection. New ones are still accepted.
    pub fn cut_all(&self) {
        let state = self.shared.state();
        for socket in &state.connections {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Does the same as [`Self::cut_all`], and waits until no connection is open.
    #[track_caller]
    pub fn cut_all_and_wait(&self) {
        self.cut_all();
        eventually("the connections are closed", || self.open_connections() == 0);
    }

    /// Silently discards whatever comes on the connections that are open, as a firewall does that
    /// has forgotten them. New ones work.
    pub fn drop_all_silently(&self) {
        let mut state = self.shared.state();
        state.dropped = state.connections.len();
    }

    /// Returns the requests so far whose operation has this BER tag, oldest first.
    pub fn requests(&self, tag: u8) -> Vec<Seen> {
        self.shared.state().requests.iter().filter(|seen| seen.body[0] == tag).cloned().collect()
    }

    /// Returns how many searches have come. It leaves out those with which the proxy reads the
    /// schema, the other definitions and a changed entry.
    pub fn searches(&self) -> usize {
        let is_counted = |body: &[u8]| {
            body[0] == tag::SEARCH_REQUEST
                && !ber::contains(body, "subschema")
                && !body.ends_with(b"memberURL")
                && !body.ends_with(READ_BACK)
        };
        self.shared.state().requests.iter().filter(|seen| is_counted(&seen.body)).count()
    }

    /// Returns how many connections were ever opened.
    pub fn connections(&self) -> usize {
        self.shared.state().connections.len()
    }

    /// Returns how many connections are still open.
    pub fn open_connections(&self) -> usize {
        let state = self.shared.state();
        state.connections.len() - state.closed
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.shared.state().is_stopped = true;
        self.cut_all();
        self.release();

        // This wakes the accepting thread, which then sees `is_stopped`.
        let _ = TcpStream::connect(self.address);
    }
}

/// What the test and all of the tap's threads have in common.
#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    /// Wakes the threads that hold responses when `State::releases` grows.
    released: Condvar,
}

/// What the tap has seen, and what it has been told to do.
#[derive(Default)]
struct State {
    requests: Vec<Seen>,
    rules: Vec<FaultRule>,
    /// The client's socket of every connection that was ever opened.
    connections: Vec<TcpStream>,
    /// The connections with a lower number than this pass no more requests.
    dropped: usize,
    /// How many connections have ended.
    closed: usize,
    /// How many requests have had their responses held since the last release.
    held: usize,
    /// How often `Tap::release` has been called.
    releases: usize,
    /// Whether the `Tap` has been dropped.
    is_stopped: bool,
}

/// An order to inject a fault into requests whose bytes contain `marker`.
struct FaultRule {
    marker: Vec<u8>,
    times_left: usize,
    fault: Fault,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Blocks until the next `Tap::release`, or for longer than a test would wait.
    fn hold(&self) {
        let mut state = self.state();
        state.held += 1;

        let releases = state.releases;
        let is_still_held = |state: &mut State| state.releases == releases;
        drop(self.released.wait_timeout_while(state, PATIENCE * 2, is_still_held));
    }
}

impl State {
    /// Returns the fault of the first rule that applies to a request, and counts that use of it.
    fn take_fault(&mut self, body: &[u8]) -> Option<Fault> {
        for rule in &mut self.rules {
            let is_exempt = body.ends_with(READ_BACK) && rule.marker != READ_BACK;
            if rule.times_left > 0 && ber::contains(body, &rule.marker) && !is_exempt {
                rule.times_left -= 1;
                return Some(rule.fault.clone());
            }
        }
        None
    }
}

/// One relayed connection, as its two threads see it.
struct Connection {
    shared: Arc<Shared>,
    /// Its position in `State::connections`.
    number: usize,
    client: TcpStream,
    server: TcpStream,
    /// The fault that awaits the next response to each request, by message ID.
    pending_faults: Mutex<HashMap<u32, Fault>>,
}

impl Connection {
    /// Connects to the server for a client that was just accepted, and starts the two threads.
    fn start(shared: &Arc<Shared>, client: TcpStream, server_port: u16) -> io::Result<()> {
        let server = TcpStream::connect(("127.0.0.1", server_port))?;

        let mut state = shared.state();
        let number = state.connections.len();
        state.connections.push(client.try_clone()?);

        let shared = Arc::clone(shared);
        let pending_faults = Mutex::default();
        let for_requests = Arc::new(Self { shared, number, client, server, pending_faults });
        let for_responses = Arc::clone(&for_requests);

        thread::spawn(move || {
            let _ = for_requests.pass_requests();
            let _ = for_requests.server.shutdown(Shutdown::Both);
            for_requests.shared.state().closed += 1;
        });
        thread::spawn(move || {
            let _ = for_responses.pass_responses();
            let _ = for_responses.client.shutdown(Shutdown::Both);
        });
        Ok(())
    }

    /// Notes each of the client's requests and sends it to the server, until a socket fails.
    fn pass_requests(&self) -> io::Result<()> {
        self.server.set_nodelay(true)?;
        let mut from_client = BufReader::new(&self.client);
        let mut to_client = &self.client;
        let mut to_server = &self.server;

        loop {
            let (id, body) = ber::read_message(&mut from_client)?;
            let message = ber::message(id, &body);

            let mut refusal = None;
            let mut delay = None;
            let mut state = self.shared.state();
            if self.number < state.dropped {
                continue;
            }
            match state.take_fault(&body) {
                Some(Fault::Refuse(response)) => refusal = Some(ber::message(id, &response)),
                Some(Fault::Delay(milliseconds)) => delay = Some(milliseconds),
                Some(fault) => self.set_pending_fault(id, fault),
                None => {}
            }
            state.requests.push(Seen { connection: self.number, id, body });
            drop(state);

            match (refusal, delay) {
                (Some(refusal), _) => to_client.write_all(&refusal)?,
                (None, None) => to_server.write_all(&message)?,
                (None, Some(milliseconds)) => {
                    let mut to_server = self.server.try_clone()?;
                    thread::spawn(move || {
                        super::sleep_ms(milliseconds);
                        to_server.write_all(&message)
                    });
                }
            }
        }
    }

    /// Sends the server's responses to the client, until a socket fails or a fault ends the
    /// connection.
    fn pass_responses(&self) -> io::Result<()> {
        self.client.set_nodelay(true)?;
        let mut from_server = BufReader::new(&self.server);
        let mut to_client = &self.client;

        loop {
            let (id, body) = ber::read_message(&mut from_server)?;
            let mut message = ber::message(id, &body);

            let fault = self.pending_faults.lock().unwrap().remove(&id);
            match fault {
                None => {}
                Some(Fault::Hold | Fault::HoldAfter(0)) => self.shared.hold(),
                Some(Fault::HoldAfter(more)) => {
                    self.set_pending_fault(id, Fault::HoldAfter(more - 1))
                }
                Some(Fault::CutAfter(0)) => {
                    return to_client.write_all(&message[..message.len() / 2]);
                }
                Some(Fault::CutAfter(more)) => {
                    self.set_pending_fault(id, Fault::CutAfter(more - 1))
                }
                Some(Fault::Disconnect) => return to_client.write_all(&notice_of_disconnection()),
                Some(Fault::Notify(notification)) => {
                    to_client.write_all(&ber::message(UNSOLICITED_ID, &notification))?;
                }
                Some(Fault::Replace(replacement)) => {
                    if !Response(body).is_final() {
                        // The replacement waits for the final response, and this one is dropped.
                        self.set_pending_fault(id, Fault::Replace(replacement));
                        continue;
                    }
                    message = ber::message(id, &replacement);
                }
                Some(Fault::Refuse(_) | Fault::Delay(_)) => {
                    unreachable!("these act on the request")
                }
            }

            to_client.write_all(&message)?;
        }
    }

    fn set_pending_fault(&self, id: u32, fault: Fault) {
        self.pending_faults.lock().unwrap().insert(id, fault);
    }
}

/// Encodes a whole Notice of Disconnection with the result `unavailable`.
fn notice_of_disconnection() -> Vec<u8> {
    let fields = [
        ber::number(tag::ENUMERATED, code::UNAVAILABLE),
        ber::string(""),
        ber::string(""),
        ber::element(tag::RESPONSE_NAME, NOTICE_OF_DISCONNECTION),
    ];
    ber::message(UNSOLICITED_ID, &ber::nested(tag::EXTENDED_RESPONSE, &fields))
}
