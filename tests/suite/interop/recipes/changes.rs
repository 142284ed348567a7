//! Real clients are spared most of their work with the example settings, even with an empty cache
//! or while the directory changes.

use std::fs;

use super::deployment::{install, settings, start_proxy};
use super::directory::{Dereferencing, Directory};
use super::entries::{ACCOUNT, USERS, name};
use super::files::Target;
use super::programs::{Login, Start, dovecot, name_service, postfix};
use crate::indexes::LOADED;
use crate::living::indexes::hits;
use crate::support::request::{person, replace};
use crate::support::*;
use crate::watch::FOLLOWING;

/// The header of the table in the README.
const HEADER: &str = "| Client | Searches and service binds | The directory is spared |";

/// How long the feed is given to report a change, on a busy machine.
const FEED_DELAY_MS: u64 = 200;

#[test]
#[ignore = "scripts/interop runs it"]
fn the_examples_indexes_answer_the_first_lookups_of_real_clients() {
    let clients: [(&str, Start); 3] =
        [("mail", postfix::one_process), ("mail", dovecot::start), ("nss", name_service::nslcd)];

    for (example, start) in clients {
        let directory = Directory::start(Dereferencing::Absent);
        let path = format!("{}/config/{example}.toml", env!("CARGO_MANIFEST_DIR"));
        let text = fs::read_to_string(path).unwrap();
        let own_account = format!("cn={example},ou=services,{SUFFIX}");
        let text = text.replace(&own_account, ACCOUNT);
        install(&directory, &text.replace(&format!("{example}.password"), "lookup.password"));

        let proxy = start_proxy();
        proxy.await_log(LOADED, text.matches("[[preload]]").count());
        let mut program = start(Target::Proxy);
        USERS.for_each(|user| drop(program.look_up(user)));
        assert!(hits(&proxy) >= USERS.len() as u64, "{example}: {}", hits(&proxy));
    }
}

#[test]
#[ignore = "scripts/interop runs it"]
fn clients_are_spared_the_share_in_the_readme_while_the_directory_changes() {
    let clients: [(&str, Start, bool); 4] = [
        ("SSSD", name_service::sssd, true),
        ("nslcd", name_service::nslcd, true),
        ("Postfix", postfix::new_processes, false),
        ("Dovecot", dovecot::start, true),
    ];

    for (client, start, has_logins) in clients {
        let directory = Directory::start(Dereferencing::Absent);
        let watch = format!("[[watch]]\nbase = '{SUFFIX}'\nas = '{ACCOUNT}'\n");
        install(&directory, &(settings() + &watch));

        // Each tenth user moves just before that user's turn, which the clients with logins show.
        let mut admin = directory.slapd.admin();
        let mut run = |target, home: &str| {
            let work = || {
                let mut program = start(target);
                for user in USERS {
                    let is_changed = user % 10 == 0;
                    if is_changed {
                        admin.succeed(&replace(&person(&name(user)), "homeDirectory", &[home]));
                        sleep_ms(FEED_DELAY_MS);
                    }
                    let output = program.look_up(user);
                    assert!(!is_changed || !has_logins || output.contains(home), "{output}");
                    if has_logins {
                        assert!(program.log_in(&[Login::right(user)])[0].is_accepted);
                    }
                }
            };
            directory.cost(work).0.others - USERS.len() / 10
        };

        let direct = run(Target::Directory { port: directory.slapd.port }, "/first");
        let proxy = start_proxy();
        proxy.await_log(FOLLOWING, 1);
        run(Target::Proxy, "/second");
        let proxied = run(Target::Proxy, "/third");

        let percent_spared = 100.0 * (1.0 - proxied as f64 / direct as f64);
        println!("{client}: {proxied} of {direct} operations, so {percent_spared:.1}% spared");
        let [stated_count, stated_percent] = stated_for(client);
        assert!(direct.abs_diff(stated_count) <= stated_count / 10, "update the README");
        assert!(percent_spared >= stated_percent as f64);
    }
}

/// Returns the two numbers in the README's row for `client`.
fn stated_for(client: &str) -> [usize; 2] {
    let mut rows = include_str!("../../../../README.md").lines().skip_while(|line| *line != HEADER);
    let row = rows.find(|row| row.starts_with(&format!("| {client} |"))).unwrap();
    let number = |cell: &str| cell.replace(|c: char| !c.is_ascii_digit(), "").parse().unwrap();
    let cells: Vec<_> = row.split('|').collect();
    [number(cells[2]), number(cells[3])]
}
