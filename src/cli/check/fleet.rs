//! The part of `ttldap check` that tests the Redis of a fleet, and any sentinels.

use std::collections::HashSet;

use super::report::Report;
use crate::fleet::{Fleet, FleetError, Login};

/// Checks that Redis can be reached and allows the commands that the proxy needs, and notes what
/// is unwise in its set-up.
pub async fn check(fleet: &Fleet, report: &mut Report) {
    check_sentinels(fleet, report).await;

    let inspected = fleet.inspect().await;
    match fleet.login() {
        Login::UserWithoutPassword(user) => report.note(
            format_args!("the user {user:?} has no password, so the proxy is Redis's default user"),
            "Set password_file under [fleet]. Without a password, no user name is sent.",
        ),
        Login::None if inspected.is_ok() && !fleet.is_closed_to_others() => report.note(
            "Redis's default user has no password, so whoever reaches it can forge answers",
            "Give Redis a password, and set password_file under [fleet].",
        ),
        Login::None | Login::Password => {}
    }

    match inspected {
        Ok(eviction_policy) => {
            check_eviction(eviction_policy.as_deref(), report);
            report.pass(format_args!("fleet usable, in namespace {}", fleet.namespace));
        }
        Err(error) => {
            report.fail(format_args!("fleet not usable: {error}"), hint_for(&error));
            if let FleetError::Tls(error) = error {
                report.fingerprint(error.fingerprint);
            }
        }
    }
}

/// Asks each sentinel for the primary. One that answers is enough, so the others are only noted.
async fn check_sentinels(fleet: &Fleet, report: &mut Report) {
    let answers = fleet.inspect_sentinels().await;
    for (url, answer) in fleet.settings.sentinels.iter().zip(&answers) {
        match answer {
            Ok(primary) => report.pass(format_args!("sentinel {url:?} names {primary:?}")),
            Err(error) => report.note(
                format_args!("sentinel {url:?} names no primary: {error}"),
                "Check sentinels and sentinel_password_file under [fleet], and the name in url.",
            ),
        }
    }

    let primaries: HashSet<_> = answers.iter().flatten().collect();
    if primaries.len() > 1 {
        report.fail(
            "the sentinels name different primaries",
            "Unless a failover is under way, one of them is cut off or belongs to another \
             deployment.",
        );
    }
}

/// Notes a `maxmemory-policy` under which a full Redis harms the log of invalidations.
fn check_eviction(policy: Option<&str>, report: &Report) {
    let Some(policy) = policy else {
        let hint = "Allow INFO, or make sure yourself that it is volatile-lru.";
        return report.note("Redis does not tell its maxmemory-policy", hint);
    };

    let consequence = match policy {
        "noeviction" => "refuses invalidations",
        _ if policy.starts_with("allkeys-") => "may drop the log of invalidations",
        _ => return,
    };
    report.note(
        format_args!("with maxmemory-policy {policy}, a full Redis {consequence}"),
        "Set maxmemory, and maxmemory-policy volatile-lru.",
    );
}

fn hint_for(error: &FleetError) -> &'static str {
    match error {
        FleetError::Login => "Set password_file under [fleet], and any user in url.",
        FleetError::Cluster => "Use one server with cluster-enabled no, or one with sentinels.",
        FleetError::Replica => "Name the primary in url, or set sentinels under [fleet].",
        FleetError::Sentinel => "List it in sentinels, and put the primary's name in url.",
        FleetError::Database(_) => "Leave /DATABASE out of url, or allow SELECT and that number.",
        FleetError::Full => "Raise maxmemory, and set maxmemory-policy volatile-lru.",
        FleetError::Forbidden(_) => "Allow the commands and keys that docs/scaling.md lists.",
        FleetError::Tls(_) => "The server was reached. The TLS settings are under [fleet].",
        FleetError::NoSentinel(_) => "Mend one of the sentinels above.",
        _ => "Check url under [fleet], and whether the port needs rediss://.",
    }
}
