//! Collects what the configuration is made from: a file's path, the variables and the flags.
//!
//! Nothing is parsed here. `config` loads the [`Sources`], at the start and on each reload.

use std::path::{Path, PathBuf};

use super::arguments::{Arguments, Command};
use crate::config::Sources;

/// The configuration file that the packages install.
pub const PACKAGED_CONFIG: &str = "/etc/ttldap/ttldap.toml";

/// Returns the sources that `arguments` and the process's environment give.
pub fn collect(arguments: &Arguments) -> Sources {
    // `--upstream` may stand both before and after `check`.
    let mut upstream_urls = arguments.upstream.clone();
    if let Some(Command::Check { upstream, .. }) = &arguments.command {
        upstream_urls.extend_from_slice(upstream);
    }

    let flags = given_flags(arguments, &upstream_urls);
    let variables = ttldap_variables();

    // A command reads the packaged file, unless it is pointed at something else. The proxy itself
    // reads only a file that is named.
    let may_use_packaged = arguments.command.is_some()
        && upstream_urls.is_empty()
        && variables.iter().all(|(name, _)| name != "TTLDAP_CONFIG");
    let file = match &arguments.config {
        Some(file) => Some(file.clone()),
        None if may_use_packaged && Path::new(PACKAGED_CONFIG).exists() => {
            Some(PathBuf::from(PACKAGED_CONFIG))
        }
        None => None,
    };

    Sources { file, variables, flags }
}

/// Returns the name and value of each flag that was given and stands for a setting. The values of a
/// repeated flag are joined with spaces, as they would be in its variable.
fn given_flags(arguments: &Arguments, upstream_urls: &[String]) -> Vec<(&'static str, String)> {
    let mut flags = Vec::new();
    if !upstream_urls.is_empty() {
        flags.push(("--upstream", upstream_urls.join(" ")));
    }
    if !arguments.listen.is_empty() {
        flags.push(("--listen", arguments.listen.join(" ")));
    }
    if let Some(level) = &arguments.log_level {
        flags.push(("--log-level", level.clone()));
    }
    if let Some(format) = &arguments.log_format {
        flags.push(("--log-format", format.clone()));
    }
    flags
}

/// Returns the name and value of each `TTLDAP_*` variable. Bytes that are not UTF-8 are replaced,
/// where `std::env::vars` would panic.
fn ttldap_variables() -> Vec<(String, String)> {
    let mut variables = Vec::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        if name.starts_with("TTLDAP_") {
            variables.push((name.into_owned(), value.to_string_lossy().into_owned()));
        }
    }
    variables
}
