//! The `churn` part: the rate of pipelined hits while the change feed reports unrelated changes.
//!
//! The writes take time from the load generator's core. So in the quiet rounds the same writes go
//! to a second directory, which nobody watches.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::dataset::{USERS, set_shell, spread_lookups};
use crate::directory::Directory;
use crate::load::{Sample, compare, measure};
use crate::server::Server;
use crate::support::{ADMIN, SUFFIX, eventually, sleep_ms};
use crate::workload::ConnectionMode::Plain;
use crate::workload::Script;

/// The time between two writes.
const WRITE_INTERVAL: Duration = Duration::from_millis(1);

/// How one proxy has done.
pub struct Rates {
    pub quiet: f64,
    pub changing: f64,
    /// The changes that its feed has reported in each second of the changing rounds.
    pub changes_per_second: f64,
}

/// Prints the two rates of this build.
pub fn run(_: &Directory) {
    let Rates { quiet, changing, changes_per_second } = rates_of(env!("CARGO_BIN_EXE_ttldap"));
    println!("| Quiet | Changing | Changes a second | Ratio |\n|--:|--:|--:|--:|");
    println!("| {quiet:.0} | {changing:.0} | {changes_per_second:.0} | {:.2} |", changing / quiet);
}

/// Measures the ttldap at the path `binary`, with directories of its own.
pub fn rates_of(binary: &str) -> Rates {
    let [unwatched, watched] = [(); 2].map(|()| Directory::start());
    let settings = format!("[cache]\ndefault_ttl = '1h'\n[[watch]]\nbase = '{SUFFIX}'");
    let ttldap = Server::ttldap_from(binary, &watched.server, &settings);
    eventually("the feed runs", || ttldap.stats()["feeds"][0]["up"] == true);

    let script = Script::learn(&ttldap, &watched, &spread_lookups(), Plain);
    let contenders = [(&unwatched, script.clone()), (&watched, script)];
    let reports = || ttldap.stats()["invalidations"]["feed"].as_f64().unwrap();
    let reports_before = reports();
    let changing_time = std::cell::Cell::new(Duration::ZERO);

    let measure_all = || {
        compare(&contenders, |directory, script| {
            let (sample, duration) =
                while_writing(directory, || measure(&ttldap, script, Plain.shape(8, 32)));
            if std::ptr::eq(*directory, &watched) {
                changing_time.set(changing_time.get() + duration);
            }
            // The feed's last reports must not fall into the next round.
            sleep_ms(50);
            sample
        })
    };
    let samples = unwatched.server.on_load_core(|| watched.server.on_load_core(measure_all));

    Rates {
        quiet: samples[0].per_second,
        changing: samples[1].per_second,
        changes_per_second: (reports() - reports_before) / changing_time.get().as_secs_f64(),
    }
}

/// Runs `round` while users that no lookup asks for are changed in `directory`. Also returns for
/// how long they were.
fn while_writing(directory: &Directory, round: impl FnOnce() -> Sample) -> (Sample, Duration) {
    let mut admin = directory.server.client().bound_as(ADMIN);
    let is_over = AtomicBool::new(false);

    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let began = Instant::now();
            let mut ids = Vec::new();
            // The writes keep to the clock, and do not wait for each other's results.
            while !is_over.load(Ordering::Relaxed) {
                let user = fastrand::usize(..USERS / 5) * 5 + 1;
                ids.push(admin.send(&set_shell(user, &format!("/bin/{}", fastrand::u64(..)))));
                std::thread::sleep(
                    (WRITE_INTERVAL * ids.len() as u32).saturating_sub(began.elapsed()),
                );
            }

            for id in ids {
                assert_eq!(admin.answer(id).code(), 0);
            }
            began.elapsed()
        });

        let sample = round();
        is_over.store(true, Ordering::Relaxed);
        (sample, writer.join().unwrap())
    })
}
