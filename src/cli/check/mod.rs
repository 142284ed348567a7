//! `ttldap check`, which tests the settings, then each directory server, and then the Redis of a
//! fleet, through which several proxies share a cache.
//!
//! It makes its own connections, and needs no running proxy. Each finding is printed in a
//! [`Report`], with a hint if something is wrong.

mod blind_spots;
mod report;
mod upstream;

use super::output::CommandError;
use crate::config::{Config, Sources};
use crate::fleet::Fleet;
use crate::proxy::Generation;
use crate::server;
use report::Report;

/// Runs the checks. With `is_offline`, it checks only the settings.
///
/// Bad settings end it at once. Any other failed check is reported, and gives an error at the end.
pub fn run(sources: &Sources, is_offline: bool) -> Result<(), CommandError> {
    let (config, warnings) = sources.load().map_err(CommandError::bad_settings)?;
    // Making the proxy's running state shows whether the TLS settings are usable. Nothing starts,
    // and there is no earlier state to take over from.
    let generation = Generation::new(config, None).map_err(CommandError::bad_settings)?;
    // These are the Unix users and groups that the settings name.
    server::check_users_and_groups(&generation.config).map_err(CommandError::bad_settings)?;

    let mut report = Report::default();
    report_valid_settings(&generation.config, &warnings, &report);

    if !is_offline {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(CommandError::failed)?;
        runtime.block_on(check_servers(&generation, &mut report));
    }

    match report.failure_count() {
        0 => Ok(()),
        count => Err(CommandError::failed(format!("failed checks: {count}"))),
    }
}

/// Reports that the settings are valid, and notes what looks like a mistake all the same.
/// `warnings` are those from loading them, each about an unknown `TTLDAP_*` variable.
fn report_valid_settings(config: &Config, warnings: &[String], report: &Report) {
    report.heading("settings");
    report.pass("valid, and the files that they name are usable");
    for warning in warnings {
        report.note(warning, "Check its spelling.");
    }

    // Each `[[public]]` service account may have a password file, and so may Redis. The files have
    // been read already.
    let account_passwords = config.public.iter().flat_map(|account| &account.password_file);
    for password_file in account_passwords.chain(&config.fleet.password_file) {
        if password_file.is_padded() {
            // The `Debug` form shows the file's path, and never the password.
            report.note(
                format_args!("the password in {password_file:?} starts or ends with a space"),
                "Remove it, unless it is part of the password.",
            );
        }
    }
}

/// Checks each upstream, and Redis if there is a fleet, each under a heading of its own.
async fn check_servers(generation: &Generation, report: &mut Report) {
    for url in &generation.config.upstream.urls {
        report.heading(url);
        upstream::check(&generation.config, url, report).await;
    }

    if let Some(fleet) = &generation.fleet {
        // The address holds no password.
        report.heading(&fleet.address);
        check_fleet(fleet, report).await;
    }
}

/// Checks that Redis can be reached, and allows the commands that the proxy needs.
async fn check_fleet(fleet: &Fleet, report: &mut Report) {
    match fleet.check().await {
        Ok(()) => report.pass(format_args!("fleet usable, in namespace {}", fleet.namespace)),
        Err(cause) => report.fail(
            format_args!("fleet not usable: {cause}"),
            "Check url, password_file and ca_file under [fleet], and the user's rights.",
        ),
    }
}
