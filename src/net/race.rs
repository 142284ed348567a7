//! Tries several ways to the same end, so that one that is silent does not hold up the others.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;

/// How long one attempt gets before the next starts beside it (RFC 8305, 5).
pub const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// Starts `attempts` in their order, each once the one before has failed or is slow. Returns the
/// first success, or else all the errors in the order in which they came. The caller sets the
/// timeout.
pub async fn first_success<T: Send + 'static, E: Send + 'static>(
    attempts: Vec<impl Future<Output = Result<T, E>> + Send + 'static>,
) -> Result<T, Vec<E>> {
    let mut untried = attempts.into_iter();
    let mut running = JoinSet::new();
    let mut errors = Vec::new();
    loop {
        if let Some(attempt) = untried.next() {
            running.spawn(attempt);
        }
        let ended = tokio::select! {
            ended = running.join_next() => ended,
            () = sleep(ATTEMPT_DELAY), if untried.len() > 0 => continue,
        };

        match ended {
            Some(Ok(Ok(value))) => return Ok(value),
            Some(Ok(Err(error))) => errors.push(error),
            // A task is cancelled only when the process stops.
            Some(Err(_)) | None => return Err(errors),
        }
    }
}
