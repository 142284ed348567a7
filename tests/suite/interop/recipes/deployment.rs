//! The proxy's side of the recipes: its files in /etc/ttldap, and the process.

use std::fs;

use super::directory::Directory;
use super::entries::ACCOUNT_PASSWORD;
use super::files::{RECIPES, read_recipe};
use crate::interop::require_namespaces;
use crate::support::*;

const FOLDER: &str = "/etc/ttldap";
const SETTINGS: &str = "/etc/ttldap/ttldap.toml";

/// Returns the proxy's settings from recipes/, with the lines that SSSD needs.
pub fn settings() -> String {
    read_recipe("ttldap.toml") + &read_recipe("sssd/tls.toml")
}

/// Installs the files that the recipes ask for, for a proxy in front of `directory`.
pub fn install(directory: &Directory, settings: &str) {
    require_namespaces();
    for folder in [FOLDER, "/run/ttldap"] {
        let _ = fs::remove_dir_all(folder);
        fs::create_dir(folder).unwrap();
    }

    fs::copy(directory.pki.ca_file(), format!("{FOLDER}/ca.pem")).unwrap();
    fs::write(format!("{FOLDER}/lookup.password"), ACCOUNT_PASSWORD).unwrap();
    run(command("sh").arg(format!("{RECIPES}/sssd/certificate.sh")).current_dir(FOLDER));

    let settings = settings.replace("ldaps://ldap.example.org", &directory.slapd.tls_url());
    fs::write(SETTINGS, settings).unwrap();
}

/// Starts the proxy with the installed settings.
pub fn start_proxy() -> Proxy {
    Proxy::spawn(Proxy::command().args(["--log-level", "debug", "--config", SETTINGS]))
}
