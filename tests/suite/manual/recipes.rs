//! Keeps docs/recipes.md in step with the files in recipes/, and with the tests that run them.

use std::fs;

use super::examples::ExampleSite;
use super::markdown::blocks;
use crate::interop::recipes::figures::{self, PAGE};
use crate::interop::recipes::files::{RECIPES, read_recipe};
use crate::interop::recipes::shares::{CASES, FEW_CONNECTIONS, MANY_LOGINS};
use crate::support::*;

const LINK_START: &str = "](../recipes/";

/// The least percentage that the project promises for every client.
const PROMISED_PERCENT: usize = 95;

#[test]
fn each_code_block_is_part_of_the_file_that_is_linked_before_it() {
    let texts_before = PAGE.split("\n```").step_by(2);
    for (block, text_before) in blocks(PAGE).iter().zip(texts_before) {
        let link = text_before.rsplit_once(LINK_START);
        let (_, link) = link.unwrap_or_else(|| panic!("no file is linked before {}", block.text));
        let (path, _) = link.split_once(')').unwrap();

        let file = format!("\n{}", read_recipe(path));
        assert!(file.contains(&format!("\n{}", block.text)), "{path} lacks:\n{}", block.text);
    }
}

#[test]
fn the_page_links_to_every_file() {
    let files = run(command("find").args([RECIPES, "-type", "f", "-printf", "%P\n"]));
    for path in files.lines() {
        assert!(PAGE.contains(&format!("{LINK_START}{path})")), "no link to {path}");
    }
}

#[test]
fn each_figure_has_a_test_and_keeps_the_promise() {
    let rows = figures::all();
    let stated: Vec<_> = rows.iter().map(|row| row.client).collect();
    let tested: Vec<_> = CASES.iter().map(|case| case.client).collect();
    assert_eq!(stated, tested);

    for row in rows {
        assert!(row.percent_spared >= PROMISED_PERCENT, "{}", row.client);
    }

    let logins = format!("{},{:03}", MANY_LOGINS / 1000, MANY_LOGINS % 1000);
    let claim = format!(
        "{logins} logins in a row cost the directory {logins} users' binds, at most \
         {FEW_CONNECTIONS} other operations and at most {FEW_CONNECTIONS} new connections"
    );
    assert_has(&PAGE.replace('\n', " "), &[&claim]);
}

#[test]
fn the_settings_for_the_proxy_pass_check() {
    let site = ExampleSite::start();
    let folder = site.folder.path();
    fs::copy(site.pki.ca_file(), folder.join("ca.pem")).unwrap();
    fs::write(folder.join("lookup.password"), PASSWORD).unwrap();

    site.install(&read_recipe("ttldap.toml"));
    assert_has(&run(site.command().arg("check")), &["TLS, with a trusted", "binds and reads"]);
}
