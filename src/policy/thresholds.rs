//! The limits that a backup must meet to count as safe.

/// One day, in seconds.
pub const DAY: f64 = 86_400.0;

/// The erasure code has this many different rows, so no pack can use more holders.
const MAX_HOLDERS: usize = 255;

/// What the user will accept, and what the user assumes about holders. Times are in seconds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Thresholds {
    /// The highest acceptable chance that, after a crash, some pack is lost before it is restored.
    pub max_loss: f64,
    /// The longest acceptable time for a restore.
    pub max_restore: f64,
    /// The time from a crash until the owner starts to restore. The owner repairs nothing in it.
    pub restore_delay: f64,
    /// The mean time until a holder loses its data or leaves for good.
    pub lifetime: f64,
    /// The highest acceptable n / k, which is the bytes stored for each byte of pack.
    pub max_redundancy: f64,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self {
            max_loss: 1e-4,
            max_restore: DAY,
            restore_delay: 14.0 * DAY,
            lifetime: 730.0 * DAY,
            max_redundancy: 4.0,
        }
    }
}

impl Thresholds {
    /// Returns the time from a crash to the end of its restore, as plans expect it.
    ///
    /// k is chosen before the size of the backup is known. So a fourteenth of the restore delay, a
    /// day by default, is allowed for the restore itself, and k stays safe as the backup grows.
    pub fn planned_exposure(&self) -> f64 {
        self.restore_delay * 15.0 / 14.0
    }

    /// Returns the most holders that a pack may have: `max_redundancy` × k, rounded down, but
    /// never fewer than k.
    pub fn max_n(&self, k: u8) -> usize {
        // This keeps a product that should be whole from rounding down to the number below.
        const ROUNDING_SLACK: f64 = 1e-9;
        let allowed = (self.max_redundancy * f64::from(k) + ROUNDING_SLACK) as usize;
        allowed.clamp(k.into(), MAX_HOLDERS)
    }
}
