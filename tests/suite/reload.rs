//! SIGHUP.

use std::fs;

use crate::support::request::*;
use crate::support::*;
use crate::watch::FOLLOWING;

#[test]
fn clients_stay_and_copies_are_kept_as_far_as_the_new_rules_allow() {
    let site = Site::start();
    let (mut anonymous, mut bound) = (site.proxy.client(), site.proxy.admin());
    let searches = [lookup("bob"), read(STAFF), lookup("nobody")];
    searches.iter().for_each(|search| drop(anonymous.succeed(search)));
    site.reload(&format!("[cache]\nnegative_ttl = 0\n[[rule]]\nbase = '{STAFF}'\ncache = false"));
    let costs = searches.each_ref().map(|search| site.cost(|| anonymous.succeed(search)).0);
    assert_eq!(costs, [0, 1, 1]);
    bound.succeed(&replace(BOB, "sn", &["new"]));
    assert_eq!(anonymous.succeed(&lookup("bob")).values("sn"), ["new"]);
}

#[test]
fn a_longer_lifetime_does_not_extend_a_copy() {
    let site = Site::with("[cache]\nmax_ttl = 1");
    site.ann();
    site.reload("");
    sleep_ms(1000);
    assert!(!site.is_hit(&lookup("ann")));
}

#[test]
fn a_fetch_from_before_the_reload_finishes_and_obeys_the_new_rules() {
    let site = Site::start();
    site.tap.inject("ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    let id = client.send(&lookup("ann"));
    site.tap.await_held(1);
    site.reload("timeout = 20\n[cache]\nmax_ttl = 0");
    site.tap.release();
    assert_eq!(client.answer(id).values("sn"), ["old"]);
    assert!(!site.is_hit(&lookup("ann")));
}

#[test]
fn a_fetch_that_was_still_waiting_for_its_turn_obeys_the_new_rules() {
    let site = Site::with("pool_size = 2");
    site.tap.inject("ann", 1, Fault::Hold);
    let mut client = site.proxy.client();
    let ids = client.send_all(&[lookup("ann"), lookup("bob")]);
    site.tap.await_held(1);
    site.reload("pool_size = 2\n[[rule]]\ncache = false");
    site.tap.release();
    assert_eq!(client.answer(ids[1]).values("sn"), ["old"]);
    assert!(!site.is_hit(&lookup("bob")));
}

#[test]
fn a_write_of_unknown_outcome_elsewhere_costs_no_copy() {
    let site = Site::start();
    site.ann();
    site.tap.inject("lost", 1, Fault::CutAfter(0));
    let mut writer = site.proxy.admin();
    writer.send(&replace(STAFF, "description", &["lost"]));
    writer.notice();
    site.reload("");
    assert!(site.is_hit(&lookup("ann")));
}

#[test]
fn a_bad_file_leaves_the_old_settings_running() {
    let site = Site::with(ADMIN_SIDE);
    site.ann();
    for (bad, cause) in [
        ("[cache]\nmax_ttl = 0\ncolour = 1", "ttldap.toml:7"),
        ("[cache]\nmax_ttl = 0\n[log]\naccess = 'absent/log'", "log.access"),
        ("[tls]\ncert = 'ttldap.toml'\nkey = 'ttldap.toml'", "PEM"),
    ] {
        assert!(!site.proxy.reload(&[&site.tap.url()], bad));
        assert_has(site.proxy.lines_with("reload failed").last().unwrap(), &[cause]);
        assert!(site.is_hit(&lookup("ann")));
    }
    assert_eq!(site.proxy.metric("ttldap_reloads_total{result=\"failed\"}"), 3.0);
}

#[test]
fn a_setting_that_needs_a_restart_says_so_and_the_rest_applies() {
    let site = Site::start();
    site.reload("[cache]\nmax_size = 1\nmax_ttl = 0\n[server]\nthreads = 3\n[[listen]]");
    for name in ["cache.max_size", "[server]", "[[listen]]"] {
        site.proxy.await_log(&format!("{name} needs a restart"), 1);
    }
    site.assert_relayed_faithfully(&lookup("bob"));
}

#[test]
fn a_new_first_upstream_takes_over_and_the_copies_stay() {
    let site = Site::start();
    site.ann();
    let second = Tap::start(site.slapd.port);
    assert!(site.proxy.reload(&[&second.url(), &site.tap.url()], ""));
    eventually("the old pool is closed", || site.tap.open_connections() == 0);
    site.ann();
    site.ask(&lookup("bob"));
    assert_eq!([site.tap.searches(), second.searches()], [1, 1]);
}

#[test]
fn another_directory_inherits_neither_copies_nor_binds() {
    let site = Site::with(&public(BOB));
    let mut bob = site.proxy.client().bound_as(BOB);
    site.ann();
    let other = Slapd::start();
    other.admin().succeed(&replace(ANN, "sn", &["other"]));
    assert!(site.proxy.reload(&[&other.url()], &public(BOB)));
    assert_eq!(site.ann(), "other");
    assert_eq!(bob.succeed(&lookup("ann")).values("sn"), ["old"]);
    assert_eq!(bob.bound_as(BOB).succeed(&lookup("ann")).values("sn"), ["other"]);
}

#[test]
fn accounts_come_and_go() {
    let site = Site::start();
    let cost = |client: &mut Client| {
        let (cost, answer) = site.cost(|| client.succeed(&lookup("ann").attributes("mobile")));
        assert_eq!(answer.values("mobile"), ["555 0100"]);
        cost
    };
    site.reload(&public(BOB));
    let mut bob = site.proxy.client().bound_as(BOB);
    assert_eq!([cost(&mut bob), cost(&mut bob)], [1, 0]);
    site.reload("");
    assert_eq!([cost(&mut bob), cost(&mut bob)], [1, 1]);
}

#[test]
fn a_new_certificate_serves_new_handshakes() {
    let (old, new) = (Pki::start(), Pki::start());
    let site = Site::with(&format!("[tls]\n{}", old.local().keys()));
    let mut early = site.proxy.client().after_start_tls(&old);
    early.succeed(&lookup("ann"));
    site.reload(&format!("[tls]\n{}", new.local().keys()));
    site.proxy.client().after_start_tls(&new).succeed(&lookup("ann"));
    early.succeed(&lookup("ann"));
    assert_eq!(site.tap.searches(), 1);
}

#[test]
fn a_running_feed_is_kept_and_so_are_the_copies() {
    let watch = format!("[[watch]]\nbase = '{SUFFIX}'\n");
    let site = Site::with(&watch);
    site.proxy.await_log(FOLLOWING, 1);
    site.ann();
    site.reload(&format!("{watch}[cache]\nnegative_ttl = 1"));
    assert!(site.is_hit(&lookup("ann")));
    site.rename_ann("new");
    eventually("the feed still works", || site.ann() == "new");
    assert_eq!(site.proxy.lines_with(FOLLOWING).len(), 1);
}

#[test]
fn the_log_level_changes() {
    let slapd = Slapd::start();
    let file = slapd.folder.path().join("ttldap.toml");
    let config = format!("[upstream]\nurls = '{}'\n", slapd.url());
    fs::write(&file, &config).unwrap();
    let proxy = Proxy::spawn(
        Proxy::command().args(["--listen", "ldap://127.0.0.1:0", "--config"]).arg(&file),
    );
    let mut client = proxy.client();
    client.succeed(&lookup("ann"));
    fs::write(&file, config + "[log]\nlevel = 'debug'").unwrap();
    proxy.signal("HUP");
    proxy.await_log("reloaded", 1);
    client.succeed(&lookup("ann"));
    proxy.await_log("outcome=\"hit\"", 1);
    assert_eq!(proxy.lines_with("outcome=").len(), 1);
}
