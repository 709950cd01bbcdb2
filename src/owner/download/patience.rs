//! How long to wait for holders that are offline.

use std::time::Duration;

use tokio::time::Instant;

/// A deadline for offline holders to come online. It never cuts a transfer short.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    deadline: Deadline,
}

#[derive(Debug, Clone, Copy)]
enum Deadline {
    Passed,
    At(Instant),
    Never,
}

impl Patience {
    /// Does not wait at all.
    pub const NONE: Self = Self { deadline: Deadline::Passed };

    /// Waits for `wait` from now, or without end if it is `None`.
    pub fn of(wait: Option<Duration>) -> Self {
        let end = wait.and_then(|wait| Instant::now().checked_add(wait));
        Self { deadline: end.map_or(Deadline::Never, Deadline::At) }
    }

    /// Only a time that the user has set is spent on a disk, which may never be plugged in again.
    pub(super) fn waits_for_disks(self) -> bool {
        matches!(self.deadline, Deadline::At(_))
    }

    pub fn is_over(self) -> bool {
        match self.deadline {
            Deadline::Passed => true,
            Deadline::At(end) => Instant::now() >= end,
            Deadline::Never => false,
        }
    }
}
