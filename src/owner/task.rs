//! Helpers for async tasks: passing on a panic, and cleaning up after cancellation.

use tokio::task::JoinError;

/// Unwraps the result of `JoinSet::join_next`. If the task panicked, the panic continues in the
/// caller. Returns `None` if the set was empty or the task was cancelled.
pub fn rethrow<T>(joined: Option<Result<T, JoinError>>) -> Option<T> {
    match joined?.map_err(JoinError::try_into_panic) {
        Ok(value) => Some(value),
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_cancelled)) => None,
    }
}

/// Runs its closure when dropped, so that a cancelled command still cleans up after itself.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
