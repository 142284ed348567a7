//! The commands that talk to a running proxy: `stats`, `invalidate` and `explain`.
//!
//! Each finds the admin socket in the settings, sends one request, and prints the reply. The work
//! is done in the proxy, by `admin::commands`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::arguments::ExplainArguments;
use super::output::{CommandError, print};
use super::sources::PACKAGED_CONFIG;
use super::stats_table;
use crate::admin::commands;
use crate::config::Sources;

/// The admin socket in the configuration that the packages install.
const PACKAGED_SOCKET: &str = "/run/ttldap/admin.sock";

/// The width of the column of headings that `ttldap explain` prints.
const EXPLAIN_HEADING_WIDTH: usize = 12;

/// Runs `ttldap stats`, which prints the proxy's status as a table or as indented JSON.
pub fn stats(sources: &Sources, as_json: bool) -> Result<(), CommandError> {
    let status = send(sources, "stats", Value::Null)?;
    if as_json { print(format!("{status:#}\n")) } else { print(stats_table::render(&status)) }
}

/// Runs `ttldap invalidate`, for the answers that reach into the subtree `dn`, or else for all.
pub fn invalidate(sources: &Sources, dn: Option<String>) -> Result<(), CommandError> {
    // The empty DN is the root, whose subtree holds everything.
    let subtree = dn.as_deref().unwrap_or("");
    send(sources, "invalidate", subtree.into())?;

    match dn {
        Some(dn) => print(format!("dropped the answers that reach into {dn:?}\n")),
        None => print("dropped every answer\n"),
    }
}

/// Runs `ttldap explain`, which prints how the proxy's cache treats `search`.
pub fn explain(sources: &Sources, search: ExplainArguments) -> Result<(), CommandError> {
    // The keys are those of a `[[preload]]` section. The proxy parses and checks the values.
    let arguments = json!({
        "base": search.base,
        "filter": search.filter,
        "attributes": search.attributes.join(" "),
        "scope": search.scope,
        "as": search.account,
        "deref": search.deref,
        "size_limit": search.size_limit,
        "page_size": search.page_size,
    });
    let explanation = send(sources, "explain", arguments)?;

    // Each line of the explanation is `[heading, text]`.
    let mut out = String::new();
    for line in explanation.as_array().into_iter().flatten() {
        let heading = format!("{}:", line[0].as_str().unwrap_or_default());
        let text = line[1].as_str().unwrap_or_default();
        out += &format!("{heading:EXPLAIN_HEADING_WIDTH$}{text}\n");
    }
    print(out)
}

/// Sends a command to the admin socket that `sources` name, and returns the reply's value.
fn send(sources: &Sources, command: &str, arguments: Value) -> Result<Value, CommandError> {
    commands::send(&find_socket(sources)?, command, arguments).map_err(CommandError::failed)
}

/// Returns the path of the running proxy's admin socket.
fn find_socket(sources: &Sources) -> Result<PathBuf, CommandError> {
    // The packaged socket stands in if the packaged file does not name one. An editor leaves that
    // file empty or absent for a moment while it saves.
    let has_packaged_socket = sources.file_path().is_none_or(|it| it == Path::new(PACKAGED_CONFIG))
        && Path::new(PACKAGED_SOCKET).exists();

    match sources.admin_socket() {
        Ok(Some(socket)) => Ok(socket),
        _ if has_packaged_socket => Ok(PACKAGED_SOCKET.into()),
        Ok(None) => Err(CommandError::bad_settings(
            "no admin socket is named; run the proxy with `socket` under [admin], and pass the \
             same --config here",
        )),
        Err(mistake) => Err(CommandError::bad_settings(mistake)),
    }
}
