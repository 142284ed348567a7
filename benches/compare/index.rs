//! The `index` part: the speed of lookups that an index answers, and the time and memory that its
//! table takes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::dataset::{ATTRIBUTES, users_ldif};
use crate::directory::Directory;
use crate::load::{compare, measure, measure_in_order};
use crate::memory::MILLION;
use crate::process::{peak_mib, resident_mib};
use crate::server::Server;
use crate::support::protocol::tag;
use crate::support::{PEOPLE, Request, search, sleep_ms};
use crate::workload::ConnectionMode::Plain;
use crate::workload::{Exchange, Script};

/// The settings under which nothing expires and nothing is evicted.
const CACHE: &str = "[cache]\ndefault_ttl = '1h'\nnegative_ttl = '1h'\nmax_size = '2GiB'\n";

/// The attributes of a mail server's table, and those of a name service's.
const LISTS: [&str; 2] = ["uid mail", ATTRIBUTES];

/// Prints a table of the sizes, and one of the rates.
pub fn run(_: &Directory) {
    println!("| Entries | Attributes | Their MiB | Load, s | MiB above idle | Ratio | Peak MiB |");
    println!("|--:|--:|--:|--:|--:|--:|--:|");
    let small = Directory::holding(&users_ldif(MILLION / 10));
    let servers = LISTS.map(|attributes| load(&small, attributes));
    let large = Directory::holding(&users_ldif(MILLION));
    for attributes in LISTS {
        load(&large, attributes);
    }
    drop(large);

    compare_rates(&small, &servers[1], MILLION / 10);
}

/// Starts a proxy with an index by `mail` that has `attributes`, and prints its row.
fn load(directory: &Directory, attributes: &str) -> Server {
    let (count, entries_mib) = count_entries(directory, attributes);
    let idle = Server::ttldap(&directory.server, CACHE);
    idle.client().succeed(&lookup(0));

    let preload =
        format!("[[preload]]\nbase = '{PEOPLE}'\nattributes = '{attributes}'\nindex = 'mail'");
    let (ttldap, duration) = directory.server.on_load_core(|| {
        let began = Instant::now();
        let ttldap = Server::ttldap(&directory.server, &format!("{CACHE}{preload}"));
        while !ttldap.log().contains("loaded an index") {
            assert!(began.elapsed() < Duration::from_secs(600), "{}", ttldap.log());
            sleep_ms(10);
        }
        (ttldap, began.elapsed().as_secs_f64())
    });
    assert_eq!(ttldap.stats()["index"]["entries"], count);

    sleep_ms(2000);
    let idle = resident_mib(idle.id());
    let (memory, peak) = (resident_mib(ttldap.id()) - idle, peak_mib(ttldap.id()) - idle);
    println!(
        "| {count} | {} | {entries_mib:.0} | {duration:.1} | {memory:.0} | {:.2} | {peak:.0} |",
        attributes.split(' ').count(),
        memory / entries_mib
    );
    ttldap
}

/// Returns the number of users, and the MiB that the directory sends of them for `attributes`.
fn count_entries(directory: &Directory, attributes: &str) -> (usize, f64) {
    let mut client = directory.server.client();
    client.send(&search(PEOPLE, "(mail=*)").attributes(attributes));

    let responses = std::iter::repeat_with(|| client.receive().1);
    let entries = responses.take_while(|response| response.tag() == tag::SEARCH_RESULT_ENTRY);
    let (count, bytes) = entries.fold((0, 0), |(count, bytes), it| (count + 1, bytes + it.0.len()));
    (count, bytes as f64 / f64::from(1 << 20))
}

/// Prints the rates of lookups in the index of `indexed`, beside that of ordinary hits.
fn compare_rates(directory: &Directory, indexed: &Server, count: usize) {
    let ordinary = Server::ttldap(&directory.server, CACHE);
    let popular: Vec<_> = (0..count).step_by(count / 2000).map(lookup).collect();
    let hits = Script::learn(&ordinary, directory, &popular, Plain);

    // Nothing is stored of a lookup, so the proxy cannot tell the second pass from the first.
    let mut direct = directory.server.client();
    let mut script_of = |numbers: std::ops::Range<usize>| {
        let mut requests: Vec<_> = numbers.map(lookup).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut requests);
        let exchange =
            |it: &Request| Exchange { request: it.body(), answer: Arc::new(direct.succeed(it)) };
        Script::of(requests.iter().map(exchange))
    };
    let contenders = [
        ((&ordinary, None), hits),
        ((indexed, Some(Arc::default())), script_of(0..count)),
        ((indexed, Some(Arc::default())), script_of(count..2 * count)),
    ];

    println!("\n| Workload | Ordinary hits | Entries | Ratio | Absences | Ratio |");
    println!("|---|--:|--:|--:|--:|--:|");
    for (workload, shape) in [
        ("32 connections", Plain.shape(32, 1)),
        ("8 connections × 32 in flight", Plain.shape(8, 32)),
    ] {
        let (samples, searches) = directory.count_searches(|| {
            compare(&contenders, |(server, next), script| match next {
                Some(next) => measure_in_order(server, script, shape, next),
                None => measure(server, script, shape),
            })
        });
        assert_eq!(searches, 0);

        let [hits, entries, absences] = [0, 1, 2].map(|index| samples[index].per_second);
        let [of_entries, of_absences] = [entries / hits, absences / hits];
        println!(
            "| {workload} | {hits:.0} | {entries:.0} | {of_entries:.2} | {absences:.0} | \
             {of_absences:.2} |"
        );
    }
    assert_eq!(indexed.stats()["cache"]["answers"], 0);
}

/// Builds the search for the address of user `n`.
fn lookup(n: usize) -> Request {
    search(PEOPLE, &format!("(mail=user{n:05}@example.org)")).attributes("uid cn homeDirectory")
}
