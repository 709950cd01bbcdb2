//! The circumstances in which the daemon holds back.

/// A battery is low with at most this much left.
pub(super) const LOW_BATTERY_PERCENT: f64 = 20.0;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Conditions {
    pub is_metered: bool,
    /// The computer runs on its battery, and that is nearly empty.
    pub is_battery_low: bool,
}
