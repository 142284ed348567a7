//! Reloads the configuration, which the main loop does on SIGHUP.
//!
//! A [`Generation`] is one configuration's running state. A reload prepares the next one while the
//! current one goes on serving, and switches only if every step has succeeded.

use std::error::Error;
use std::sync::Arc;

use tracing::{error, info, warn};

use super::log::Logger;
use super::service_manager;
use crate::config::{Sources, Warning};
use crate::proxy::{Generation, Proxy};

/// The reason why a reload failed. It is only logged.
type ReloadError = Box<dyn Error + Send + Sync>;

/// Reads the configuration again, and puts it in force. If that fails, the old one stays.
///
/// Either way the access log is reopened, and the outcome is logged and counted. Dropping the future
/// leaves the old configuration in force.
pub async fn reload(proxy: &Proxy, sources: &Sources, logger: &Logger) {
    let running = proxy.current();
    service_manager::notify_reloading();

    match prepare_in_background(Arc::clone(&running), sources.clone()).await {
        Ok((next, warnings)) => {
            logger.set_level(next.config.log.level);
            proxy.switch_to(next);

            for warning in &warnings {
                warn!("{warning}");
            }
            proxy.process.metrics.reloads.increment();
            info!("reloaded");
        }
        Err(cause) => {
            // Log rotation must work whatever state the configuration file is in.
            let reopen = move || running.process.access_log.reopen(&running.config.log);
            if let Ok(Err(cause)) = tokio::task::spawn_blocking(reopen).await {
                warn!(%cause, "cannot reopen the access log");
            }

            proxy.process.metrics.failed_reloads.increment();
            error!(%cause, "reload failed, so the old configuration stays");
        }
    }

    service_manager::notify_ready();
}

/// Runs [`prepare`] on another thread, because it reads files. A panic there is a failed reload.
async fn prepare_in_background(
    running: Arc<Generation>,
    sources: Sources,
) -> Result<(Arc<Generation>, Vec<String>), ReloadError> {
    tokio::task::spawn_blocking(move || prepare(&running, &sources)).await?
}

/// Makes the generation that is to follow `running`, and returns it with the warnings to log.
///
/// Settings that need a restart keep their running values. The last step switches the access log to
/// its new destination, so the caller must put the generation in force.
fn prepare(
    running: &Generation,
    sources: &Sources,
) -> Result<(Arc<Generation>, Vec<String>), ReloadError> {
    let (mut config, warnings) = sources.load()?;
    let mut warnings: Vec<_> = warnings.iter().map(Warning::to_string).collect();
    for name in config.keep_what_needs_a_restart(&running.config)? {
        warnings.push(format!("the change to {name} needs a restart"));
    }

    let next = Generation::new(config, Some(running))?;
    next.process.access_log.reopen(&next.config.log)?;
    Ok((next, warnings))
}
