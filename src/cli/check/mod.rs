//! `ttldap check`, which tests the settings and a start, then each directory server and each
//! index, and then the Redis of a fleet, through which several proxies share a cache.
//!
//! It makes its own connections, and needs no running proxy. Each finding is printed in a
//! [`Report`], with a hint if something is wrong.

mod fleet;
mod indexes;
mod report;
mod upstream;
mod watch_access;

use super::output::CommandError;
use crate::config::{Config, Sources, Warning};
use crate::proxy::Generation;
use crate::server::preflight::{self, Obstacle};
use report::Report;

/// Runs the checks. With `is_offline`, it checks only the settings.
///
/// Bad settings end it at once. Any other failed check is reported, and gives an error at the end.
pub fn run(sources: &Sources, is_offline: bool) -> Result<(), CommandError> {
    let (config, warnings) = sources.load().map_err(CommandError::bad_settings)?;
    // Making the proxy's running state shows whether the TLS settings are usable. Nothing starts,
    // and there is no earlier state to take over from.
    let generation = Generation::new(config, None).map_err(CommandError::bad_settings)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(CommandError::failed)?;
    let obstacles = runtime.block_on(preflight::find_obstacles(&generation.config));
    let obstacles = obstacles.map_err(CommandError::bad_settings)?;

    let mut report = Report::default();
    report_obstacles(&obstacles, &mut report);
    report_warnings(&generation.config, &warnings, &report);
    indexes::note_zero_lifetimes(&generation, &report);
    if !is_offline {
        runtime.block_on(check_servers(&generation, &mut report));
    }
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();

    match report.failure_count() {
        0 => Ok(()),
        count => Err(CommandError::failed(format!("failed checks: {count}"))),
    }
}

/// Reports what would keep valid settings from working on this machine.
fn report_obstacles(obstacles: &[Obstacle], report: &mut Report) {
    report.heading("settings");
    if !obstacles.iter().any(|obstacle| obstacle.is_certain) {
        report.pass("valid, and the files that they name are usable");
    }

    for Obstacle { problem, hint, is_certain } in obstacles {
        if *is_certain {
            report.fail(problem, hint);
        } else {
            report.note(problem, hint);
        }
    }
}

/// Notes what looks like a mistake in valid settings. `warnings` are those from loading them.
fn report_warnings(config: &Config, warnings: &[Warning], report: &Report) {
    for Warning { problem, hint } in warnings {
        report.note(problem, hint);
    }

    if !config.cache.read_ttl {
        report.note(
            "cache.read_ttl is false, so ttl, entryTtl and cacheObject are not read",
            "Every entry is kept for default_ttl, even a dynamic one, or one with ttl: 0.",
        );
    }

    // Each `[[public]]` service account may have a password file, and so may Redis. The files have
    // been read already.
    let account_passwords = config.public.iter().flat_map(|account| &account.password_file);
    let fleet = &config.fleet;
    let redis_passwords = fleet.password_file.iter().chain(&fleet.sentinel_password_file);
    for password_file in account_passwords.chain(redis_passwords) {
        if password_file.is_padded() {
            // The `Debug` form shows the file's path, and never the password.
            report.note(
                format_args!("the password in {password_file:?} starts or ends with a space"),
                "Remove it, unless it is part of the password.",
            );
        }
    }
}

/// Checks each upstream, each index, and Redis if there is a fleet, each under a heading of its
/// own.
async fn check_servers(generation: &Generation, report: &mut Report) {
    for url in &generation.config.upstream.urls {
        upstream::check(&generation.config, url, report).await;
    }

    indexes::check(generation, report).await;

    if let Some(fleet) = &generation.fleet {
        // The address holds no password.
        report.heading(&fleet.address);
        fleet::check(fleet, report).await;
    }
}
