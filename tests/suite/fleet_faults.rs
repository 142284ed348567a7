//! A fleet whose Redis is killed, paused, cut off, emptied or rolled back.

use crate::fleet::{Fleet, event, heard_by, surname};
use crate::support::request::*;
use crate::support::*;

#[track_caller]
fn await_up(proxy: &Proxy, is_up: bool) {
    eventually("the fleet's health changes", || proxy.stats()["fleet"]["up"] == is_up);
}

fn change_surname(proxy: &Proxy, dn: &str) {
    proxy.admin().succeed(&replace(dn, "sn", &["new"]));
}

#[test]
fn replicas_serve_while_redis_is_dead_and_catch_up_when_it_comes_back_empty() {
    let mut fleet = Fleet::start();
    let [a, b] = [(); 2].map(|()| fleet.replica(""));
    surname(&b, "ann");
    fleet.redis.kill();
    await_up(&a, false);
    change_surname(&a, ANN);
    assert_eq!([surname(&a, "ann"), surname(&b, "bob")], ["new", "old"]);
    assert_eq!(a.metric("ttldap_fleet_unsent_invalidations"), 1.0);
    let late = Proxy::start(&[&fleet.tap.url()], &format!("{ADMIN_SIDE}{}", fleet.redis.table()));
    assert_eq!((surname(&late, "ann"), late.metric("ttldap_fleet_up")), ("new".into(), 0.0));

    fleet.redis.resume();
    [&a, &b, &late].into_iter().for_each(|it| await_up(it, true));
    assert_eq!(surname(&b, "ann"), "new");
    sleep_ms(200);
    assert_eq!([&late, &a, &b].map(|it| fleet.cost(it, &lookup("cy"))), [1, 0, 0]);
}

#[test]
fn a_paused_redis_costs_one_timeout_and_loses_no_invalidation() {
    let fleet = Fleet::start();
    let hasty = fleet.redis.table().replace("timeout = 3", "timeout = '300ms'");
    let [a, b] = [(); 2].map(|()| fleet.replica_with(&hasty));
    surname(&b, "ann");
    fleet.redis.set_frozen(true);
    let mut client = a.client();
    (0..20).for_each(|n| drop(client.succeed(&lookup(&format!("nobody{n}")))));
    assert!(event(&a, "failed") <= 2);
    change_surname(&a, ANN);
    b.await_log("the fleet is down", 1);
    fleet.redis.set_frozen(false);
    eventually("the write is seen", || surname(&b, "ann") == "new");
}

#[test]
fn a_replica_that_was_cut_off_sends_what_it_owes_and_drops_just_what_it_missed() {
    let fleet = Fleet::start();
    let cable = Cable::to(fleet.redis.port);
    let table = fleet.redis.table().replace(&fleet.redis.port.to_string(), &cable.port.to_string());
    let (cut, other) = (fleet.replica_with(&table), fleet.replica(""));
    for proxy in [&cut, &other] {
        for dn in [ANN, BOB, STAFF] {
            fleet.cost(proxy, &read(dn));
        }
    }
    cable.set_plugged(false);
    await_up(&cut, false);
    change_surname(&cut, ANN);
    change_surname(&other, BOB);
    heard_by(&other, || cable.set_plugged(true));
    await_up(&cut, true);
    for (proxy, dn) in [(&other, ANN), (&cut, BOB)] {
        assert_eq!(proxy.client().succeed(&read(dn)).values("sn"), ["new"]);
    }
    assert_eq!(fleet.cost(&cut, &read(STAFF)), 0);
}

#[test]
fn a_flush_under_connected_replicas_is_noticed() {
    let fleet = Fleet::start();
    let [a, b] = [(); 2].map(|()| fleet.replica(""));
    surname(&b, "ann");
    b.signal("STOP");
    sleep_ms(500);
    change_surname(&a, ANN);
    eventually("it is sent", || event(&a, "published") == 1);
    fleet.redis.ask::<()>("FLUSHALL", "SYNC");
    b.signal("CONT");
    eventually("the write is seen", || surname(&b, "ann") == "new");
}

#[test]
fn a_redis_that_comes_back_from_an_old_dump_brings_back_no_old_answer() {
    let mut fleet = Fleet::start();
    let a = fleet.replica("");
    fleet.cost(&a, &lookup("ann"));
    fleet.redis.ask::<()>("SAVE", Vec::<String>::new());
    change_surname(&a, ANN);
    eventually("it is sent", || event(&a, "published") == 1);
    fleet.redis.kill();
    fleet.redis.resume();
    a.await_log("joined the fleet", 2);
    assert_eq!(fleet.redis.answers().len(), 1);
    assert_eq!(surname(&fleet.replica(""), "ann"), "new");
}

#[test]
fn a_write_that_a_stop_cuts_off_still_reaches_the_others() {
    let fleet = Fleet::start();
    let (mut a, b) = (fleet.replica(""), fleet.replica(""));
    surname(&b, "ann");
    let mut writer = a.admin();
    fleet.tap.inject("new", 1, Fault::Hold);
    writer.send(&replace(ANN, "sn", &["new"]));
    fleet.tap.await_held(1);
    heard_by(&b, || {
        a.terminate();
        a.await_log("draining", 1);
        a.final_counts();
    });
    assert_eq!(surname(&b, "ann"), "new");
}

#[test]
fn an_entry_of_a_later_version_drops_everything() {
    let fleet = Fleet::start();
    let a = fleet.replica("namespace = 'n'");
    for fields in [("change", "\x09later"), ("later", "")] {
        assert_eq!(fleet.cost(&a, &lookup("ann")), 1);
        heard_by(&a, || fleet.redis.ask("XADD", ("ttldap:n:log", "*", fields)));
    }
    assert_eq!(fleet.cost(&a, &lookup("ann")), 1);
}

#[test]
fn a_reload_that_replaces_the_connection_loses_no_invalidation() {
    let fleet = Fleet::start();
    let cable = Cable::to(fleet.redis.port);
    let table = fleet.redis.table().replace(&fleet.redis.port.to_string(), &cable.port.to_string());
    let (cut, other) = (fleet.replica_with(&table), fleet.replica(""));
    surname(&other, "ann");
    cable.set_plugged(false);
    change_surname(&cut, ANN);
    cut.reload(&[&fleet.tap.url()], &format!("{ADMIN_SIDE}{table}max_answer_size = '2MiB'"));
    cut.await_log("will not hear", 1);
    heard_by(&other, || cable.set_plugged(true));
    assert_eq!(surname(&other, "ann"), "new");
}

#[test]
fn another_directory_under_the_same_namespace_gets_none_of_the_old_answers() {
    let (fleet, other) = (Fleet::start(), Slapd::start());
    other.admin().succeed(&replace(ANN, "sn", &["other"]));
    let a = fleet.replica("namespace = 'n'");
    fleet.cost(&a, &lookup("ann"));
    a.reload(&[&other.url()], &format!("{ADMIN_SIDE}{}namespace = 'n'", fleet.redis.table()));
    assert_eq!(surname(&a, "ann"), "other");
}

#[test]
fn the_loss_of_the_connection_for_answers_is_noticed_among_steady_writes() {
    let fleet = Fleet::start();
    let a = fleet.replica("");
    let mut writer = a.admin();
    let mut write = || drop(writer.succeed(&replace(STAFF, "description", &["again"])));
    eventually("the connection has just stored an answer", || {
        write();
        fleet.cost(&a, &lookup(&format!("nobody{}", fastrand::u32(..))));
        let clients: String = fleet.redis.ask("CLIENT", "LIST");
        let id = clients
            .lines()
            .find(|it| it.contains("cmd=set"))
            .and_then(|it| it.split(['=', ' ']).nth(1));
        id.is_some_and(|id| fleet.redis.ask::<u32>("CLIENT", ("KILL", "ID", id)) == 1)
    });
    eventually("it connects anew", || {
        write();
        a.lines_with("joined the fleet").len() == 2
    });
}
