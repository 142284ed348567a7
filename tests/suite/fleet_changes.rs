//! A fleet shares narrow changes, and keeps its log readable for replicas of earlier releases.

use crate::catch_up::WATCH;
use crate::company::*;
use crate::fleet::{Fleet, event, surname};
use crate::routes::*;
use crate::support::request::*;
use crate::support::*;
use crate::watch::FOLLOWING;

#[test]
fn a_write_through_one_replica_spares_the_bystanders_of_one_that_has_never_seen_a_write() {
    let fleet = fleet();
    let writer = replica(&fleet);

    for (change, altered) in changes() {
        let other = replica(&fleet);
        let mut reader = Reader::new(&other, &fleet.slapd);
        let cached = reader.cache(&altered, &with_bystanders(&[]));
        writer.admin().succeed(&change);
        reader.await_current(&cached);
    }
}

#[test]
fn replicas_that_take_turns_at_writing_spare_each_others_bystanders() {
    let fleet = fleet();
    let mut replicas = [(); 2].map(|()| replica(&fleet));

    for (change, altered) in changes() {
        replicas.reverse();
        let mut reader = Reader::new(&replicas[0], &fleet.slapd);
        let cached = reader.cache(&altered, &with_bystanders(&[]));
        replicas[1].admin().succeed(&change);
        reader.await_current(&cached);
    }
}

#[test]
fn a_replica_without_a_watch_hears_of_direct_changes_and_spares_its_bystanders() {
    let fleet = fleet();
    let _watcher = watcher(&fleet);
    let other = replica(&fleet);
    let mut reader = Reader::new(&other, &fleet.slapd);

    for (change, altered) in changes() {
        let cached = reader.cache(&altered, &with_bystanders(&[]));
        fleet.slapd.admin().succeed(&change);
        reader.await_current(&cached);
    }
}

#[test]
fn three_watches_log_each_direct_change_once() {
    let fleet = fleet();
    let watchers = [(); 3].map(|()| watcher(&fleet));
    let mut readers = watchers.each_ref().map(|proxy| Reader::new(proxy, &fleet.slapd));
    let mut change_and_follow = |surname: usize| {
        let cached = readers.each_mut().map(|reader| reader.cache(&[lookup("dee")], &[]));
        fleet.slapd.admin().succeed(&replace(&person("dee"), "sn", &[surname.to_string()]));
        for (reader, cached) in readers.iter_mut().zip(&cached) {
            reader.await_current(cached);
        }
    };

    let before = log(&fleet).len();
    (0..10).for_each(&mut change_and_follow);
    eventually("every change is logged", || log(&fleet).len() >= before + 10);

    // A replica sends what it still has before it exits, so no entry can come after the count.
    for mut watcher in watchers {
        watcher.final_counts();
    }
    assert_eq!(log(&fleet).len(), before + 10);
}

#[test]
fn a_replica_that_starts_while_anothers_feed_runs_drops_nothing_and_uses_shared_answers() {
    let fleet = fleet();
    let first = watcher(&fleet);
    let searches = with_bystanders(&[]);
    let mut reader = Reader::new(&first, &fleet.slapd);
    let cached = reader.cache(&[], &searches);
    eventually("the answers are shared", || fleet.redis.answers().len() == searches.len());

    let second = watcher(&fleet);
    for search in &searches {
        assert_eq!(second.client().ask(search), fleet.slapd.client().ask(search));
    }
    assert_eq!(event(&second, "used"), searches.len() as u64);

    // Once the first has heard of this write, it has heard of all that the second logged before.
    let marker = reader.cache(&[lookup("bob")], &[]);
    second.admin().succeed(&replace(BOB, "sn", &["new"]));
    reader.await_current(&marker);
    reader.assert_current(&cached);
}

#[test]
fn a_change_while_no_replica_is_watching_is_seen_everywhere_once_a_feed_runs() {
    for signal in ["TERM", "KILL"] {
        let fleet = fleet();
        let mut first = watcher(&fleet);
        let other = replica(&fleet);
        let mut reader = Reader::new(&other, &fleet.slapd);
        let cached = reader.cache(&[lookup("dee"), lookup("gus")], &[]);
        eventually("the answers are shared", || fleet.redis.answers().len() == 2);

        first.signal(signal);
        first.exit_status();
        fleet.slapd.admin().succeed(&replace(&person("dee"), "sn", &["new"]));
        fleet.slapd.admin().succeed(&delete(&person("gus")));

        let second = watcher(&fleet);
        Reader::new(&second, &fleet.slapd).await_current(&cached);
        reader.await_current(&cached);
    }
}

#[test]
fn a_replica_whose_feed_has_gone_silent_does_not_vouch_for_the_shared_answers() {
    let fleet = fleet();
    let first = watcher(&fleet);
    assert_eq!(surname(&first, "bob"), "old");
    eventually("the answer is shared", || fleet.redis.answers().len() == 1);

    // The second replica reaches the directory past the tap, so it needs the first's namespace.
    let namespace = first.stats()["fleet"]["namespace"].to_string();
    fleet.tap.inject(b"\x04\x00\x0a\x01\x00", usize::MAX, Fault::Hold);
    let tables = format!(
        "{ADMIN_SIDE}{}namespace = {namespace}\n{LONG_LIFETIMES}{WATCH}",
        fleet.redis.table()
    );
    let second = Proxy::start(&[&fleet.slapd.url()], &tables);

    second.await_log(FOLLOWING, 1);
    assert_eq!(second.lines_with("feed invalidates wide=\"feed_gap\"").len(), 1);
}

#[test]
fn each_log_entry_starts_with_a_version_1_change_that_is_wide_enough_for_an_old_replica() {
    for route in ROUTES {
        let fleet = fleet();
        let (_replica, mut writer) = replica_and_writer(&fleet, route);
        let (dee, hal) = (person("dee"), person("hal"));
        let of_entry = |dn: &str| vec![version_1(b'e', &[dn])];
        let of_shell = [of_entry(&dee), vec![version_1(b'a', &[&dee, "loginShell"])]].concat();

        // Each change has the narrower forms that would do in place of dropping everything. Those
        // that must drop everything come last, as they may be logged again later.
        for (change, mut sufficient) in [
            (replace(&dee, "loginShell", &["/bin/zsh"]), of_shell),
            (password_modify(Some(&dee), "changed"), of_entry(&dee)),
            (add_employee("hal", "active"), of_entry(&hal)),
            (join(STAFF, &hal), Vec::new()),
            (leave(STAFF, &dee), Vec::new()),
            (rename(&dee, "uid=di"), Vec::new()),
            (delete(&hal), Vec::new()),
        ] {
            sufficient.extend([version_1(b'w', &[""]), version_1(b'p', &[""])]);
            let before = log(&fleet).len();
            writer.succeed(&change);
            eventually(&format!("{change:?} is logged widely enough {route:?}"), || {
                log(&fleet)[before..].iter().any(|fields| {
                    sufficient.iter().any(|change| change.eq_ignore_ascii_case(&fields[1]))
                })
            });
        }

        for fields in log(&fleet) {
            assert_is_version_1(&fields);
        }
    }
}

#[test]
fn version_1_entries_from_an_old_replica_are_obeyed() {
    let fleet = fleet();
    let proxy = replica(&fleet);
    let mut reader = Reader::new(&proxy, &fleet.slapd);
    let gus = person("gus");

    // An old replica does not say which values changed, so any equality may have come true.
    let retitle = |title| {
        let altered = vec![read(&gus).attributes("title"), find(&format!("(title={title})"))];
        (replace(&gus, "title", &[title]), altered)
    };
    let add_hal = (add_employee("hal", "active"), vec![user("hal"), read(&person("hal"))]);
    let join_staff = (join(STAFF, &gus), vec![user("gus"), groups_of("gus")]);
    let set_surname = (replace(&gus, "sn", &["new"]), vec![lookup("gus")]);

    for (field, value, (change, altered)) in [
        ("change", version_1(b'a', &[&gus, "title"]), retitle("first")),
        ("change", version_1(b'a', &[&gus, "2.5.4.12"]), retitle("second")),
        ("change", version_1(b'a', &[&gus]), set_surname),
        ("change", version_1(b'e', &[&gus]), retitle("third")),
        ("change", version_1(b'e', &[&person("hal")]), add_hal),
        ("change", version_1(b'w', &[""]), join_staff),
        ("change", version_1(b'p', &[PEOPLE]), retitle("fourth")),
        ("reset", Vec::new(), retitle("fifth")),
    ] {
        let cached = reader.cache(&altered, &[]);
        fleet.slapd.admin().succeed(&change);
        let fields = (field, value, "from", "an old replica");
        fleet.redis.ask::<String>("XADD", (log_key(&fleet), "*", fields));
        reader.await_current(&cached);
    }
}

#[test]
fn no_password_or_value_of_a_write_reaches_redis_or_a_log() {
    // Every value has this in it, in a form that normalising it would not change.
    const SECRET: &str = "xyzzy";

    for route in ROUTES {
        let fleet = fleet();
        let (mut first, mut writer) = replica_and_writer(&fleet, route);
        let mut second = replica(&fleet);
        let mut reader = Reader::new(&second, &fleet.slapd);
        let cached = reader.cache(&[lookup("bob")], &[]);

        first.client().ask(&bind(ANN, format!("{SECRET}1")));
        for change in [
            add_person("hal", "", &format!("title: {SECRET}2; userPassword: {SECRET}3")),
            replace_all(ANN, &format!("mail: {SECRET}4; userPassword: {SECRET}5")),
            password_modify(Some(ANN), &format!("{SECRET}6")),
            delete(&person("hal")),
            replace(BOB, "sn", &["last"]),
        ] {
            writer.succeed(&change);
        }
        reader.await_current(&cached);

        for proxy in [&mut first, &mut second] {
            proxy.final_counts();
            assert_eq!([proxy.lines_with(SECRET), proxy.lines_with(PASSWORD)].concat(), [""; 0]);
        }
        for field in log(&fleet).concat() {
            let is_shown = [SECRET, PASSWORD].iter().any(|text| ber::contains(&field, text));
            assert!(!is_shown, "{route:?}: {}", field.escape_ascii());
        }
    }
}

/// Starts Redis and a `company`.
fn fleet() -> Fleet {
    Fleet::of(company())
}

/// Starts a replica with long lifetimes and no watch.
fn replica(fleet: &Fleet) -> Proxy {
    fleet.replica(LONG_LIFETIMES)
}

/// Starts a replica with long lifetimes and a watch, and waits for its feed.
fn watcher(fleet: &Fleet) -> Proxy {
    let proxy = fleet.replica(&format!("{LONG_LIFETIMES}{WATCH}"));
    proxy.await_log(FOLLOWING, 1);
    // An answer that is requested within a few round trips of an invalidation counts as older.
    sleep_ms(200);
    proxy
}

/// Starts a replica, and connects an administrator of whose writes it learns by `route`.
fn replica_and_writer(fleet: &Fleet, route: Route) -> (Proxy, Client) {
    match route {
        Route::ThroughProxy => {
            let proxy = replica(fleet);
            let writer = proxy.admin();
            (proxy, writer)
        }
        Route::UnderWatch => (watcher(fleet), fleet.slapd.admin()),
    }
}

/// Returns one change of each common kind to a `company`, with searches whose answers it alters.
fn changes() -> [(Request, Vec<Request>); 7] {
    let [dee, gus] = ["dee", "gus"].map(person);
    [
        (replace(&dee, "loginShell", &["/bin/zsh"]), vec![user("dee")]),
        (password_modify(Some(&dee), "changed"), vec![read(&dee).attributes("entryCSN")]),
        (add_employee("hal", "active"), vec![user("hal"), by_mail("hal")]),
        (join(STAFF, &gus), vec![user("gus"), groups_of("gus")]),
        (leave(STAFF, &dee), vec![user("dee"), groups_of("dee")]),
        (rename(&gus, "uid=guy"), vec![user("gus"), user("guy"), groups_of("guy")]),
        (delete(&person("fay")), vec![user("fay"), groups_of("fay"), read(TEAM)]),
    ]
}

/// Returns the key of the fleet's log in Redis.
fn log_key(fleet: &Fleet) -> String {
    fleet.redis.ask::<Vec<String>>("KEYS", "ttldap:*:log").remove(0)
}

/// Returns each entry of the fleet's log, as its fields' names and values in turn.
fn log(fleet: &Fleet) -> Vec<Vec<Vec<u8>>> {
    let entries: Vec<redis::Value> = fleet.redis.ask("XRANGE", (log_key(fleet), "-", "+"));
    let fields_of = |entry| redis::FromRedisValue::from_redis_value(entry).unwrap();
    entries.into_iter().map(fields_of).map(|(_id, fields): (String, _)| fields).collect()
}

/// Encodes a version 1 change that has already taken effect. `strings` are its DN and attributes.
fn version_1(kind: u8, strings: &[&str]) -> Vec<u8> {
    let mut change = vec![1, kind, 0, 0, 0, 0, 0, 0, 0, 0];
    change.extend(strings.iter().flat_map(ber::string));
    change
}

/// Checks that a log entry's first two fields are those of version 1 in docs/formats.md.
#[track_caller]
fn assert_is_version_1(fields: &[Vec<u8>]) {
    assert_eq!(fields[2], b"from");
    match (&fields[0][..], &fields[1][..]) {
        (b"hello" | b"reset", _) => {}
        (b"change", [1, kind @ (b'a' | b'e' | b'w' | b'p'), span_and_strings @ ..]) => {
            let strings = ber::children(&span_and_strings[8..]);
            assert!(strings.iter().all(|(tag, _)| *tag == protocol::tag::OCTET_STRING));
            assert!(strings.len() == 1 || (*kind == b'a' && strings.len() > 1), "{fields:?}");
        }
        _ => panic!("not version 1: {fields:?}"),
    }
}
