//! The load generator: it runs many connections against a server, and sums up how the server did.
//!
//! A `Script` holds the requests and the expected answers, and a `Shape` says how many connections
//! send them. `measure` runs one short round, and `compare` lets several servers take turns at such
//! rounds.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use crate::connection::{open, run_searches, run_short_lived};
use crate::process::{cpu_time, single_threaded_runtime};
use crate::server::Server;
use crate::support::PATIENCE;
use crate::workload::{ConnectionMode, Script, Shape};

/// How many rounds each server gets. They are many and short, because a virtual machine's speed
/// drifts within seconds.
const ROUNDS: usize = 31;
/// How long one round goes on sending new searches.
pub const ROUND: Duration = Duration::from_millis(250);

/// How one server did, in one round or over all of them.
#[derive(Clone, Copy)]
pub struct Sample {
    /// The searches that it answered per second.
    pub per_second: f64,
    /// The time within which it answered 99% of them.
    pub p99: Duration,
    /// The CPU time that it used for each search.
    pub cpu: Duration,
}

/// Does what [`take_turns`] does for contenders with scripts. Each also has a round before and one
/// after that do not count, in which every byte is compared.
pub fn compare<T>(
    contenders: &[(T, Script)],
    measure: impl Fn(&T, &Script) -> Sample,
) -> Vec<Sample> {
    let check_bytes = || {
        for (contender, script) in contenders {
            measure(contender, &script.checked());
        }
    };

    check_bytes();
    let samples = take_turns(contenders, |(contender, script)| measure(contender, script));
    check_bytes();
    samples
}

/// Measures the contenders in turns, so that a noisy moment affects them all. Returns each one's
/// mean rate and CPU time, and its median p99, in the order of `contenders`.
pub fn take_turns<T>(contenders: &[T], measure: impl Fn(&T) -> Sample) -> Vec<Sample> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for _ in 0..ROUNDS {
        for (index, contender) in contenders.iter().enumerate() {
            samples[index].push(measure(contender));
        }
    }

    samples.into_iter().map(summarise).collect()
}

/// Sums up all the rounds of one contender.
fn summarise(mut rounds: Vec<Sample>) -> Sample {
    rounds.sort_by_key(|sample| sample.p99);
    Sample {
        per_second: rounds.iter().map(|sample| sample.per_second).sum::<f64>() / ROUNDS as f64,
        p99: rounds[ROUNDS / 2].p99,
        cpu: rounds.iter().map(|sample| sample.cpu).sum::<Duration>() / ROUNDS as u32,
    }
}

/// Runs one round, in which each connection chooses among the script's requests at random.
pub fn measure(server: &Server, script: &Script, shape: Shape) -> Sample {
    let count = script.exchanges.len();
    let mut seeds = fastrand::Rng::new();

    generate(server, script, shape, PATIENCE, |_, began| {
        let mut random = seeds.fork();
        move |now| if now < began + ROUND { Some(random.usize(..count)) } else { None }
    })
}

/// Runs one round that takes the script's requests in order from `next`, and goes on at its start
/// after its end.
pub fn measure_in_order(
    server: &Server,
    script: &Script,
    shape: Shape,
    next: &Arc<AtomicUsize>,
) -> Sample {
    let count = script.exchanges.len();
    generate(server, script, shape, PATIENCE, |_, began| {
        let next = Arc::clone(next);
        move |now| (now < began + ROUND).then(|| next.fetch_add(1, Ordering::Relaxed) % count)
    })
}

/// Sends each of the requests at these positions in the script once, and compares every byte.
pub fn send_each_once(server: &Server, script: &Script, positions: Range<usize>) {
    let shape = ConnectionMode::Plain.shape(8, 4);

    generate(server, &script.checked(), shape, 20 * PATIENCE, |connection, _| {
        let mut own_positions = positions.clone().skip(connection).step_by(shape.connections);
        move |_| own_positions.next()
    });
}

/// Opens the connections, and then measures the server until they have all finished. Panics if that
/// takes longer than `timeout`.
///
/// `make_chooser` is called with each connection's number and the time at which the measuring
/// began. The chooser that it returns is called with the current time before each of that
/// connection's searches, and gives a position in the script, or `None` to finish.
fn generate<C: FnMut(Instant) -> Option<usize> + Send + 'static>(
    server: &Server,
    script: &Script,
    shape: Shape,
    timeout: Duration,
    mut make_chooser: impl FnMut(usize, Instant) -> C,
) -> Sample {
    let port = match shape.mode {
        ConnectionMode::Tls => server.tls_port.expect("a server with TLS"),
        _ => server.port,
    };

    single_threaded_runtime().block_on(async {
        let mut streams = Vec::new();
        for _ in 0..shape.connections {
            streams.push(open(port, shape.mode).await);
        }

        let cpu_before = cpu_time(server.id());
        let began = Instant::now();
        let mut tasks = JoinSet::new();
        for (connection, stream) in streams.into_iter().enumerate() {
            let script = script.clone();
            let chooser = make_chooser(connection, began);
            match shape.mode {
                // This opens a connection for each search, so `stream` is closed unused.
                ConnectionMode::ShortLived => tasks.spawn(run_short_lived(port, script, chooser)),
                _ => tasks.spawn(run_searches(stream, script, shape.in_flight, chooser)),
            };
        }

        let finished = tokio::time::timeout(timeout, tasks.join_all()).await;
        let elapsed = began.elapsed();
        let cpu = cpu_time(server.id()) - cpu_before;

        let mut delays = finished.unwrap_or_else(|_| panic!("{} stalled", server.name)).concat();
        let searches = delays.len() as f64;
        Sample {
            per_second: searches / elapsed.as_secs_f64(),
            p99: p99(&mut delays),
            cpu: cpu.div_f64(searches),
        }
    })
}

/// Returns the 99th percentile of `delays`, which it reorders.
pub fn p99(delays: &mut [Duration]) -> Duration {
    let (_, percentile, _) = delays.select_nth_unstable(delays.len() * 99 / 100);
    *percentile
}
