//! The cache across a restart.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::support::request::*;
use crate::support::*;

/// Returns the site, the snapshot's path, and settings that end inside `[cache]`.
fn start() -> (Site, PathBuf, String) {
    let mut site = Site::start();
    let path = site.slapd.folder.path().join("cache.snapshot");
    let settings = format!("{}[cache]\nsnapshot = '{}'\n", public(BOB), path.display());
    site.restart(&settings);
    (site, path, settings)
}

#[test]
fn a_restart_keeps_each_partitions_answers_and_writes_still_drop_them() {
    let (mut site, path, settings) = start();
    let ask_all = |site: &Site| {
        let private = site.proxy.client().bound_as(BOB).ask(&read(ANN).attributes("mobile"));
        let pages = site.proxy.client().pages(&lookup("*"), 2);
        let anonymous = [read(ANN).attributes("mobile"), read(&person("nobody"))];
        (private, pages.last().cloned(), anonymous.map(|search| site.ask(&search)))
    };
    let before = ask_all(&site);
    site.proxy.final_counts();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    site.proxy = Proxy::start(&[&site.tap.url()], &settings);
    assert_eq!(site.cost(|| ask_all(&site)), (0, before));
    site.proxy.admin().succeed(&add_person("nobody", "", ""));
    assert_eq!(site.ask(&read(&person("nobody"))).code(), 0);
}

#[test]
fn downtime_counts_as_age() {
    let (mut site, _, settings) = start();
    site.slapd.admin().succeed(&replace(ANN, "ttl", &["2"]));
    site.ann();
    site.ask(&lookup("bob"));
    site.proxy.final_counts();
    sleep_ms(2000);
    site.proxy = Proxy::start(&[&site.tap.url()], &settings);
    assert_eq!(["ann", "bob"].map(|uid| site.is_hit(&lookup(uid))), [false, true]);
}

#[test]
fn neither_a_crash_nor_a_clean_stop_brings_back_an_invalidated_answer() {
    let (mut site, path, settings) = start();
    site.ann();
    site.restart(&settings);
    assert!(!path.exists());
    site.proxy.admin().succeed(&replace(ANN, "sn", &["crashed"]));
    site.proxy = Proxy::start(&[&site.tap.url()], &settings);
    assert_eq!(site.ann(), "crashed");
    site.proxy.admin().succeed(&replace(ANN, "sn", &["stopped"]));
    site.restart(&settings);
    assert_eq!(site.ann(), "stopped");
}

#[test]
fn a_write_that_is_unanswered_at_the_stop_invalidates_first() {
    let (mut site, _, settings) = start();
    site.restart(&format!("timeout = '300ms'\n{settings}"));
    site.ann();
    site.tap.inject("new", 1, Fault::Hold);
    let mut admin = site.proxy.admin();
    admin.send(&replace(ANN, "sn", &["new"]));
    site.tap.await_held(1);
    site.restart(&settings);
    assert_eq!(site.ann(), "new");
}

#[test]
fn a_damaged_or_foreign_snapshot_means_a_warning_and_a_cold_start() {
    let (mut site, path, settings) = start();
    let (url, with_another_account) = (site.tap.url(), format!("{settings}{}", public(ANN)));
    for (upstreams, settings, cut, cause) in [
        (&[url.as_str()][..], &settings, 1, "it is damaged"),
        (&[&url, "ldap://127.0.0.1:1"], &settings, 0, "other upstreams"),
        (&[&url], &with_another_account, 0, "or public accounts"),
    ] {
        site.ann();
        site.proxy.final_counts();
        let bytes = fs::read(&path).unwrap();
        fs::write(&path, &bytes[..bytes.len() - cut]).unwrap();
        site.proxy = Proxy::start(upstreams, settings);
        assert!(site.proxy.lines_with(cause)[0].contains("WARN"));
        assert!(!site.is_hit(&lookup("ann")));
    }
}

#[test]
fn todays_rules_apply_to_what_is_loaded() {
    let (mut site, _, settings) = start();
    let searches = [read(ANN), read(BOB), read(STAFF), read(SUFFIX)];
    searches.iter().for_each(|search| drop(site.ask(search)));
    site.restart(&format!(
        "{settings}[[rule]]\nbase = '{ANN}'\nmax_ttl = '1ms'
         [[rule]]\nbase = '{BOB}'\ndefault_ttl = 0
         [[rule]]\nbase = '{STAFF}'\ncache = false"
    ));
    assert_eq!(searches.map(|search| site.is_hit(&search)), [false, false, false, true]);
}

/// The names in the snapshot's folder that start like its own.
fn files_beside(path: &Path) -> Vec<String> {
    let all = fs::read_dir(path.parent().unwrap()).unwrap();
    let names = all.map(|file| file.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.starts_with("cache.")).collect();
    names.sort();
    names
}

#[test]
fn no_order_of_two_proxies_on_one_path_undoes_a_write() {
    let (mut site, _, settings) = start();
    // A capital letter stops that proxy, a small one kills it, and a digit writes through it.
    for (round, steps) in ["A2b", "2Ab", "2bA", "2BA", "1AB", "1aB", "1BA"].into_iter().enumerate()
    {
        let surname = round.to_string();
        let mut proxies = [site.proxy, Proxy::start(&[&site.tap.url()], &settings)].map(Some);
        proxies.iter().flatten().for_each(|proxy| drop(proxy.client().succeed(&lookup("ann"))));
        for step in steps.chars() {
            let proxy = &mut proxies[usize::from("2bB".contains(step))];
            match step {
                '1' | '2' => {
                    drop(proxy.as_ref().unwrap().admin().succeed(&replace(ANN, "sn", &[&surname])))
                }
                'A' | 'B' => drop(proxy.take().unwrap().final_counts()),
                _ => *proxy = None,
            }
        }
        site.proxy = Proxy::start(&[&site.tap.url()], &settings);
        assert_eq!(site.ann(), surname, "{steps}");
    }
}

#[test]
fn the_proxy_that_took_over_saves_what_it_fetched_alone() {
    let (mut site, path, settings) = start();
    let mut first = std::mem::replace(&mut site.proxy, Proxy::start(&[&site.tap.url()], &settings));
    site.ask(&lookup("bob"));
    first.final_counts();
    assert_has(&first.lines_with("cannot save")[0], &["WARN", "another ttldap"]);
    // It looks for the other many times a second.
    sleep_ms(500);
    site.ann();
    site.restart(&settings);
    assert_eq!(["ann", "bob"].map(|uid| site.is_hit(&lookup(uid))), [true, false]);
    site.proxy.final_counts();
    assert_eq!(files_beside(&path), ["cache.snapshot"]);
}

#[test]
fn a_snapshot_that_appears_while_a_proxy_runs_is_not_loaded_after_its_crash() {
    let (mut site, path, settings) = start();
    site.ann();
    site.proxy.final_counts();
    let saved = fs::read(&path).unwrap();
    for moves_by_reload in [false, true] {
        site.proxy = Proxy::start(&[&site.tap.url()], if moves_by_reload { "" } else { &settings });
        // As an earlier release would leave it, which takes no lock.
        fs::write(&path, &saved).unwrap();
        site.reload(&settings);
        site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
        drop(site.proxy);
        site.proxy = Proxy::start(&[&site.tap.url()], &settings);
        assert_eq!(site.ann(), "new");
        site.proxy.final_counts();
    }
}

#[test]
fn a_snapshot_does_not_outlast_a_run_whose_lock_file_is_someone_elses() {
    let (mut site, path, settings) = start();
    let lock = path.with_extension("snapshot.lock");
    site.ann();
    site.proxy.final_counts();
    fs::write(&lock, "precious").unwrap();
    site.proxy = Proxy::start(&[&site.tap.url()], &settings);
    site.proxy.admin().succeed(&replace(ANN, "sn", &["new"]));
    site.proxy.final_counts();
    fs::remove_file(lock).unwrap();
    site.proxy = Proxy::start(&[&site.tap.url()], &settings);
    assert_eq!(site.ann(), "new");
}

#[test]
fn a_proxy_whose_lock_file_was_removed_makes_another() {
    let (mut site, path, settings) = start();
    let lock = path.with_extension("snapshot.lock");
    site.ann();
    // It is stopped, so that the second proxy comes and goes unnoticed.
    site.proxy.signal("STOP");
    fs::remove_file(&lock).unwrap();
    let mut second = Proxy::start(&[&site.tap.url()], &settings);
    second.client().succeed(&lookup("bob"));
    second.admin().succeed(&replace(ANN, "sn", &["new"]));
    second.final_counts();
    site.proxy.signal("CONT");
    eventually("the other's snapshot is gone", || lock.exists() && !path.exists());
    site.restart(&settings);
    assert_eq!(site.ann(), "new");
}

#[test]
fn what_is_no_snapshot_is_left_alone() {
    let (mut site, path, settings) = start();
    site.restart("");
    fs::remove_file(&path).unwrap();
    let mut run_once = || {
        site.restart(&settings);
        site.ann();
        site.proxy.final_counts();
        assert_has(&site.proxy.lines_with("WARN").concat(), &["left alone", "cannot save"]);
        site.proxy = Proxy::start(&[&site.tap.url()], "");
    };
    for name in ["cache.snapshot", "cache.snapshot.partial", "cache.snapshot.lock"] {
        let file = path.with_file_name(name);
        fs::write(&file, "precious").unwrap();
        run_once();
        assert_eq!(
            (fs::read(&file).unwrap(), files_beside(&path)),
            ("precious".into(), vec![name.into()])
        );
        fs::remove_file(file).unwrap();
    }
    for make in [&["mkdir"][..], &["mkfifo"], &["ln", "-s", "absent"]] {
        run(command(make[0]).args(&make[1..]).arg(&path));
        let kind = || fs::symlink_metadata(&path).unwrap().file_type();
        let before = kind();
        run_once();
        assert_eq!((kind(), files_beside(&path)), (before, vec!["cache.snapshot".into()]));
        run(command("rm").arg("-r").arg(&path));
    }
}

#[test]
fn a_file_that_takes_the_path_during_the_run_is_left_alone() {
    let (mut site, path, _) = start();
    fs::write(&path, "precious").unwrap();
    site.proxy.final_counts();
    assert_eq!((fs::read(&path).unwrap(), files_beside(&path).len()), ("precious".into(), 1));
}

#[test]
fn the_partial_file_of_a_proxy_that_died_while_saving_is_removed_at_the_next_start() {
    let (mut site, path, settings) = start();
    site.ann();
    run(command("prlimit").args(["--fsize=100", "--pid", &site.proxy.id().to_string()]));
    site.proxy.terminate();
    site.proxy.exit_status();
    assert_eq!(files_beside(&path), ["cache.snapshot.lock", "cache.snapshot.partial"]);
    site.proxy = Proxy::start(&[&site.tap.url()], &settings);
    assert_eq!(files_beside(&path), ["cache.snapshot.lock"]);
}
