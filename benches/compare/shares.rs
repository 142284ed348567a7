//! What one awkward client costs the others.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::directory::{Directory, user};
use crate::server::{Server, memory};
use crate::support::{PEOPLE, Request, search};

pub fn run(directory: &Directory) {
    // The directory shares the proxy's core, and takes seconds over such a list.
    directory.0.aside(|| {
        let [once, repeated] = [1, 25_000].map(|times| {
            let list = "gecos ".repeat(times);
            longest_hit(directory, &search(PEOPLE, "(|(uid=user00*)(uid=user01*))").attributes(&list))
        });
        println!(
            "The longest hit during two searches over 2,000 entries: {once:.1?}, and {repeated:.1?} \
             if each lists one attribute 25,000 times."
        );
    });

    let (ttldap, huge) =
        (Server::ttldap(&directory.0, ""), user(0).attributes(&"a ".repeat(10 << 20)));
    ttldap.client().succeed(&user(0));
    let before = memory(ttldap.id(), "VmHWM");
    ttldap.client().ask(&huge);
    let (size, growth) =
        (huge.body().len() as f64 / f64::from(1 << 20), memory(ttldap.id(), "VmHWM") - before);
    println!(
        "A search of {size:.0} MiB that is all attribute list takes {:.1} × its size.",
        growth / size
    );
}

/// How long the slowest of one client's hits takes while two others send `awkward`.
fn longest_hit(directory: &Directory, awkward: &Request) -> Duration {
    let (ttldap, is_over) = (Server::ttldap(&directory.0, ""), AtomicBool::new(false));
    let mut client = ttldap.client();
    client.succeed(&user(0));
    thread::scope(|scope| {
        let hits = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !is_over.load(Ordering::Relaxed) {
                let began = Instant::now();
                client.succeed(&user(0));
                longest = longest.max(began.elapsed());
            }
            longest
        });
        let mut others = [5000, 5001].map(|limit| {
            let mut other = ttldap.client();
            let id = other.send(&awkward.clone().size_limit(limit));
            (other, id)
        });
        let counts = others.each_mut().map(|(other, id)| other.answer(*id).entries().count());
        is_over.store(true, Ordering::Relaxed);
        assert_eq!(counts, [2000; 2]);
        hits.join().unwrap()
    })
}
