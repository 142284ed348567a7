//! A relay in front of a real server. It records requests, and spoils chosen ones in ways that
//! the server would not.

use std::collections::HashMap;
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;

use super::{PATIENCE, Response, ber, eventually};

/// What happens to the responses to a request. But for `Refuse`, the server gets the request as usual.
#[derive(Clone)]
pub enum Fault {
    /// They wait for `Tap::release`.
    Hold,
    /// This many pass, and the rest wait for `Tap::release`.
    HoldAfter(usize),
    /// This many pass, and then half a message before the connection is closed.
    CutAfter(usize),
    /// This body comes in their place.
    Say(Vec<u8>),
    /// The same, and the server never hears of the request.
    Refuse(Vec<u8>),
    /// A Notice of Disconnection comes in their place.
    Dismiss,
    /// This unsolicited notification comes before them.
    Notify(Vec<u8>),
}

pub struct Tap {
    port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Default)]
struct State {
    requests: Vec<Seen>,
    faults: Vec<(Vec<u8>, usize, Fault)>,
    connections: Vec<TcpStream>,
    closed: usize,
    held: usize,
    releases: usize,
    is_stopped: bool,
}

#[derive(Clone)]
pub struct Seen {
    pub connection: usize,
    pub id: u32,
    pub body: Vec<u8>,
}

type Faults = Arc<Mutex<HashMap<u32, Fault>>>;

impl Tap {
    pub fn start(server_port: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let tap = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        let shared = Arc::clone(&tap.shared);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.state().is_stopped) {
                let _ = Shared::relay(&shared, client, server_port);
            }
        });
        tap
    }

    pub fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.port)
    }

    /// Applies to the next `times` requests that contain `marker`.
    pub fn spoil(&self, marker: impl AsRef<[u8]>, times: usize, fault: Fault) {
        self.shared.state().faults.push((marker.as_ref().to_vec(), times, fault));
    }

    /// Waits until the server has answered this many requests whose responses are held.
    #[track_caller]
    pub fn await_held(&self, count: usize) {
        eventually(&format!("{count} requests are held"), || self.shared.state().held >= count);
    }

    /// Lets go of the responses that are held now.
    pub fn release(&self) {
        let mut state = self.shared.state();
        (state.held, state.releases) = (0, state.releases + 1);
        self.shared.released.notify_all();
    }

    pub fn cut_all(&self) {
        self.shared
            .state()
            .connections
            .iter()
            .for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
    }

    pub fn requests(&self, tag: u8) -> Vec<Seen> {
        self.shared.state().requests.iter().filter(|seen| seen.body[0] == tag).cloned().collect()
    }

    /// But for those with which the proxy reads the schema, some time after a modify.
    pub fn searches(&self) -> usize {
        let is_counted =
            |body: &[u8]| body[0] == 0x63 && !body.windows(9).any(|it| it == b"subschema");
        self.shared.state().requests.iter().filter(|seen| is_counted(&seen.body)).count()
    }

    /// How many connections were ever opened.
    pub fn connections(&self) -> usize {
        self.shared.state().connections.len()
    }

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
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn relay(shared: &Arc<Self>, client: TcpStream, server_port: u16) -> io::Result<()> {
        let server = TcpStream::connect(("127.0.0.1", server_port))?;
        let mut state = shared.state();
        let connection = state.connections.len();
        state.connections.push(client.try_clone()?);
        let (sockets, faults) = (Arc::new([client, server]), Faults::default());
        for is_upward in [true, false] {
            let (shared, sockets, faults) =
                (Arc::clone(shared), Arc::clone(&sockets), Arc::clone(&faults));
            thread::spawn(move || {
                let [client, server] = &*sockets;
                if is_upward {
                    let _ = server
                        .set_nodelay(true)
                        .and_then(|()| shared.pass_requests(client, server, connection, &faults));
                    let _ = server.shutdown(Shutdown::Both);
                    shared.state().closed += 1;
                } else {
                    let _ = client
                        .set_nodelay(true)
                        .and_then(|()| shared.pass_responses(server, client, &faults));
                    let _ = client.shutdown(Shutdown::Both);
                }
            });
        }
        Ok(())
    }

    fn pass_requests(
        &self,
        from: &TcpStream,
        mut to: &TcpStream,
        connection: usize,
        faults: &Faults,
    ) -> io::Result<()> {
        let mut from = BufReader::new(from);
        loop {
            let (id, body) = ber::read_message(&mut from)?;
            let message = ber::message(id, &body);
            let mut state = self.state();
            let has = |marker: &[u8]| body.windows(marker.len()).any(|window| window == marker);
            let mut refusal = None;
            if let Some((_, times, fault)) =
                state.faults.iter_mut().find(|(marker, times, _)| *times > 0 && has(marker))
            {
                *times -= 1;
                match fault {
                    Fault::Refuse(said) => refusal = Some(ber::message(id, said)),
                    _ => drop(faults.lock().unwrap().insert(id, fault.clone())),
                }
            }
            state.requests.push(Seen { connection, id, body });
            drop(state);
            match refusal {
                Some(refusal) => from.get_mut().write_all(&refusal)?,
                None => to.write_all(&message)?,
            }
        }
    }

    fn pass_responses(
        &self,
        from: &TcpStream,
        mut to: &TcpStream,
        faults: &Faults,
    ) -> io::Result<()> {
        let mut from = BufReader::new(from);
        loop {
            let (id, body) = ber::read_message(&mut from)?;
            let mut message = ber::message(id, &body);
            let fault = faults.lock().unwrap().remove(&id);
            let postpone = |fault| drop(faults.lock().unwrap().insert(id, fault));
            match fault {
                None => {}
                Some(Fault::Hold | Fault::HoldAfter(0)) => self.hold(),
                Some(Fault::HoldAfter(more)) => postpone(Fault::HoldAfter(more - 1)),
                Some(Fault::CutAfter(0)) => return to.write_all(&message[..message.len() / 2]),
                Some(Fault::CutAfter(more)) => postpone(Fault::CutAfter(more - 1)),
                Some(Fault::Dismiss) => {
                    let (empty, oid) =
                        (ber::string(""), ber::element(0x8a, "1.3.6.1.4.1.1466.20036"));
                    let notice =
                        ber::nested(0x78, &[ber::number(0x0a, 52), empty.clone(), empty, oid]);
                    return to.write_all(&ber::message(0, &notice));
                }
                Some(Fault::Notify(body)) => to.write_all(&ber::message(0, &body))?,
                Some(Fault::Say(said)) if Response(body).is_final() => {
                    message = ber::message(id, &said)
                }
                Some(say) => {
                    postpone(say);
                    continue;
                }
            }
            to.write_all(&message)?;
        }
    }

    fn hold(&self) {
        let mut state = self.state();
        state.held += 1;
        let releases = state.releases;
        drop(
            self.released
                .wait_timeout_while(state, PATIENCE * 2, |state| state.releases == releases),
        );
    }
}
