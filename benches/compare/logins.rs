//! The `logins` part: how many logins a second get through, and what each costs the directory.
//!
//! A login connects, binds as a service account, looks its user up, binds as that user, and leaves.
//! Every connection has TLS, the proxies' to the directory too, and no client resumes a session.

use std::thread;
use std::time::{Duration, Instant};

use crate::dataset::{self, user_dn, user_lookup, users_ldif};
use crate::directory::Directory;
use crate::load::{ROUND, Sample, p99, take_turns};
use crate::process::cpu_time;
use crate::server::{PKI, Server};
use crate::support::request::{bind, unbind};
use crate::support::{Answer, Client, PASSWORD, command, public, run as run_command};

/// How many clients log in at once.
const CLIENTS: usize = 8;
/// How many users they choose among. The user after those is the service account.
const USERS: usize = 200;

/// Prints a table with a row for the directory alone, and one for each proxy in front of it.
pub fn run(_: &Directory) {
    let mut directory = directory_with_hashed_passwords();
    directory.server.is_reached_over_tls = true;
    let slapd = &directory.server;
    let expected: Vec<_> = (0..USERS).map(|n| slapd.client().succeed(&user_lookup(n))).collect();

    let ca_file = PKI.ca_file();
    let ttldap = |upstream_keys: &str, account_keys: &str| {
        let settings = format!(
            "ca_file = '{ca_file}'\n{upstream_keys}\n[cache]\ndefault_ttl = '1h'\n{}{account_keys}",
            public(&user_dn(USERS))
        );
        Server::ttldap(slapd, &settings)
    };

    let back_ldap =
        Server::back_ldap("back_ldap", slapd, &format!("tls ldaps tls_cacert={ca_file}"));
    let contenders = [
        ("the directory alone", slapd),
        ("`back_ldap`", &back_ldap),
        ("ttldap", &ttldap("", "")),
        ("ttldap with `bind_ttl`", &ttldap("", "bind_ttl = '5m'")),
        ("ttldap with both settings", &ttldap("reuse_for_binds = true", "bind_ttl = '5m'")),
    ];
    for (_, server) in contenders {
        (0..USERS).for_each(|n| log_in(server, n, &expected[n]));
    }

    let samples = take_turns(&contenders, |(_, server)| measure(server, slapd, &expected));
    println!(
        "| Through | Logins a second | The directory's µs a login | Ratio |\n|---|--:|--:|--:|"
    );
    for ((name, _), sample) in contenders.iter().zip(&samples) {
        let micros = sample.cpu.as_secs_f64() * 1e6;
        let ratio = sample.cpu.div_duration_f64(samples[0].cpu);
        println!("| {name} | {:.0} | {micros:.0} | {ratio:.2} |", sample.per_second);
    }
}

/// Starts a directory whose passwords have a cheap hash, salted SHA-1.
fn directory_with_hashed_passwords() -> Directory {
    let hash = run_command(command("slappasswd").args(["-h", "{SSHA}", "-s", PASSWORD]));
    Directory::holding(&users_ldif(dataset::USERS).replace(PASSWORD, hash.trim()))
}

/// Has the clients log in at `server` for one round. The sample has the CPU time of `directory`.
fn measure(server: &Server, directory: &Server, expected: &[Answer]) -> Sample {
    let cpu_before = cpu_time(directory.id());
    let began = Instant::now();

    let log_in_repeatedly = || {
        let mut delays = Vec::new();
        while began.elapsed() < ROUND {
            let (n, started) = (fastrand::usize(..USERS), Instant::now());
            log_in(server, n, &expected[n]);
            delays.push(started.elapsed());
        }
        delays
    };
    let mut delays: Vec<Duration> = thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS).map(|_| scope.spawn(log_in_repeatedly)).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });

    let logins = delays.len() as f64;
    Sample {
        per_second: logins / began.elapsed().as_secs_f64(),
        cpu: (cpu_time(directory.id()) - cpu_before).div_f64(logins),
        p99: p99(&mut delays),
    }
}

/// Logs user `n` in at `server`, which must give the `expected` answer to the lookup.
fn log_in(server: &Server, n: usize, expected: &Answer) {
    let mut client = Client::connect(server.tls_port.unwrap()).secured(&PKI);
    client.succeed(&bind(&user_dn(USERS), PASSWORD));
    assert_eq!(&client.ask(&user_lookup(n)), expected, "{}", server.name);
    client.succeed(&bind(&user_dn(n), PASSWORD));

    // The server closes first, so that the generator does not run out of ports.
    client.send(&unbind());
    assert!(client.is_closed());
}
