//! A relay in front of the directory that delays, cuts and fails at random.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use fastrand::Rng;

use crate::support::request::{TREE_DELETE, notification};
use crate::support::{ANN, Response, ber, sleep_ms};

pub struct Weather {
    port: u16,
    dice: Arc<Dice>,
}

/// What befalls a request depends on the seed, its bytes, and how often they were seen before.
struct Dice {
    seed: u64,
    sightings: Mutex<Vec<u64>>,
    has_seen_ann_first: AtomicBool,
}

impl Weather {
    pub fn start(server_port: u16, seed: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let sightings = Mutex::new(vec![0; 1 << 16]);
        let dice = Arc::new(Dice { seed, sightings, has_seen_ann_first: AtomicBool::new(false) });
        let (port, shared) = (listener.local_addr().unwrap().port(), Arc::downgrade(&dice));
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(dice) = shared.upgrade() else { return };
                thread::spawn(move || relay(&client, server_port, &dice));
            }
        });
        Self { port, dice }
    }

    /// Whether Ann's bind was ever the first of a connection. No client sends it first.
    pub fn has_seen_ann_first(&self) -> bool {
        self.dice.has_seen_ann_first.load(Ordering::Relaxed)
    }

    pub fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.port)
    }
}

impl Dice {
    fn for_request(&self, body: &[u8]) -> Rng {
        let mut hasher = DefaultHasher::new();
        (self.seed, body).hash(&mut hasher);
        let seen = &mut self.sightings.lock().unwrap()[hasher.finish() as u16 as usize];
        *seen += 1;
        seen.hash(&mut hasher);
        Rng::with_seed(hasher.finish())
    }
}

/// Takes one request at a time, as a server may.
fn relay(mut client: &TcpStream, server_port: u16, dice: &Dice) -> io::Result<()> {
    let mut server = &TcpStream::connect(("127.0.0.1", server_port))?;
    [client, server].iter().try_for_each(|socket| socket.set_nodelay(true))?;
    let (mut requests, mut responses) = (BufReader::new(client), BufReader::new(server));
    let mut has_seen_bind = false;
    loop {
        let (id, request) = ber::read_message(&mut requests)?;
        let has = |text: &[u8]| request.windows(text.len()).any(|part| part == text);
        if request[0] == 0x60 && !std::mem::replace(&mut has_seen_bind, true) && has(ANN.as_bytes())
        {
            dice.has_seen_ann_first.store(true, Ordering::Relaxed);
        }
        // Only the proxy reads one entry, to learn whether `ttl` comes with `*`.
        let is_probe = request[0] == 0x63 && has(b"uid=e3");
        let mut dice = dice.for_request(&request);
        let result = |code| [ber::number(0x0a, code), ber::string(""), ber::string("")];
        let response_tag = match request[0] {
            0x42 => return Ok(()),
            0x50 => continue,
            0x63 => 0x65,
            0x4a => 0x6b,
            tag => tag + 1,
        };
        let (mut delay, mut cut_at) = (0, None);
        match if is_probe && dice.bool() { 8 } else { dice.u16(..1000) } {
            0..5 => return client.shutdown(Shutdown::Both),
            5..8 => return client.write_all(&ber::message(0, &ber::nested(0x78, &result(52)))),
            8..16 => {
                let refusal = ber::nested(response_tag, &result(dice.u32(51..=52)));
                client.write_all(&ber::message(id, &refusal))?;
                continue;
            }
            16..46 => cut_at = Some(dice.usize(..3)),
            46..96 => sleep_ms(dice.u64(..30)),
            96..296 => delay = dice.u64(..60),
            // Beyond the proxy's timeout.
            296 => delay = 700,
            297..320 => client.write_all(&ber::message(0, &notification().body()))?,
            _ => {}
        }
        server.write_all(&ber::message(id, &request))?;
        for index in 0.. {
            let (_, mut body) = ber::read_message(&mut responses)?;
            // OpenLDAP ignores the control. Active Directory stops at a limit, with part of it done.
            if has(TREE_DELETE.as_bytes()) && Response(body.clone()).code() == 0 {
                body = ber::nested(response_tag, &result(11));
            }
            let message = ber::message(id, &body);
            sleep_ms(std::mem::take(&mut delay));
            if cut_at == Some(index) {
                return client.write_all(&message[..dice.usize(..message.len())]);
            }
            client.write_all(&message)?;
            if Response(body).is_final() {
                break;
            }
        }
    }
}
