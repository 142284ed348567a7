//! Reloads the configuration, which the main loop does on SIGHUP.
//!
//! A [`Generation`] is one configuration's running state. A reload prepares the next one while the
//! current one goes on serving, and switches only if every step has succeeded.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use tracing::{error, info, warn};

use super::log::Logger;
use super::service_manager;
use crate::config::{Sources, Warning};
use crate::proxy::{Generation, Proxy};

/// How long a reload waits for its files, as on a mount whose server has gone.
const FILE_TIMEOUT: Duration = Duration::from_secs(15);

/// The reason why a reload failed. It is only logged.
type ReloadError = Box<dyn Error + Send + Sync>;

/// Reads the configuration again, and puts it in force. If that fails, the old one stays.
///
/// Either way the access log is reopened, and the outcome is logged and counted. Dropping the
/// future leaves the old configuration in force.
pub async fn reload(proxy: &Proxy, sources: &Sources, logger: &Logger) {
    let running = proxy.current();
    service_manager::notify_reloading();

    match prepare(&running, sources).await {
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
            if let Err(cause) = reopen_access_log(&running).await {
                warn!(%cause, "cannot reopen the access log");
            }

            proxy.process.metrics.failed_reloads.increment();
            error!(%cause, "reload failed, so the old configuration stays");
        }
    }

    service_manager::notify_ready();
}

/// Runs `work` on another thread, because it opens files. A panic there is an error, and so is a
/// file that does not answer, which would otherwise hold up every later reload.
async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, ReloadError> + Send + 'static,
) -> Result<T, ReloadError> {
    let ended = timeout(FILE_TIMEOUT, tokio::task::spawn_blocking(work)).await;
    ended.map_err(|_elapsed| "a file could not be opened or read in time")??
}

/// Opens the access log that `generation` names, in place of the one that is open.
async fn reopen_access_log(generation: &Arc<Generation>) -> Result<(), ReloadError> {
    let generation = Arc::clone(generation);
    in_background(move || Ok(generation.process.access_log.reopen(&generation.config.log)?)).await
}

/// Makes the generation that is to follow `running`, and returns it with the warnings to log.
///
/// Settings that need a restart keep their running values. The last step switches the access log to
/// its new destination, so the caller must put the generation in force.
async fn prepare(
    running: &Arc<Generation>,
    sources: &Sources,
) -> Result<(Arc<Generation>, Vec<String>), ReloadError> {
    let running = Arc::clone(running);
    let sources = sources.clone();
    let build = move || {
        let (mut config, warnings) = sources.load()?;
        let mut warnings: Vec<_> = warnings.iter().map(Warning::to_string).collect();
        for name in config.keep_what_needs_a_restart(&running.config)? {
            warnings.push(format!("the change to {name} needs a restart"));
        }
        Ok((Generation::new(config, Some(&running))?, warnings))
    };

    let (next, warnings) = in_background(build).await?;
    reopen_access_log(&next).await?;
    Ok((next, warnings))
}
