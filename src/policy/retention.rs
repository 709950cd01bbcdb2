//! Decides which snapshots of a folder to keep.
//!
//! Invariants:
//! - The newest complete snapshot is always kept.
//! - The present time plays no part, so a folder that is no longer backed up loses no snapshots.

use jiff::{Timestamp, tz::TimeZone};

/// The time in seconds from one snapshot to the next is believed if it is in this range: from an
/// hour backwards to 300 days forwards. Anything else may mean that the clock jumped.
const BELIEVABLE_STEP: std::ops::Range<i64> = -3600..300 * 86_400;

/// How many snapshots to keep. A snapshot stays if any one rule keeps it.
///
/// `last` keeps that many of the newest. `daily` keeps the newest snapshot of each of that many
/// days, and so on for the others. Only periods that have a snapshot are counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Rules {
    pub last: u32,
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
}

impl Rules {
    pub fn counts(self) -> [u32; 6] {
        [self.last, self.hourly, self.daily, self.weekly, self.monthly, self.yearly]
    }
}

impl Default for Rules {
    fn default() -> Self {
        Self { last: 10, hourly: 24, daily: 14, weekly: 8, monthly: 12, yearly: 10 }
    }
}

impl Rules {
    /// No rule keeps anything. It is a base on which to set single rules.
    pub const NONE: Self = Self { last: 0, hourly: 0, daily: 0, weekly: 0, monthly: 0, yearly: 0 };
}

/// What retention needs to know about one snapshot.
#[derive(Debug, Clone, Copy)]
pub struct SnapshotInfo {
    /// When it was taken, in seconds since 1970.
    pub time: i64,
    /// Whether it is a checkpoint of an unfinished backup. The rules do not count checkpoints.
    pub partial: bool,
    /// Whether it must be kept whatever the rules say.
    pub pinned: bool,
}

/// Returns whether to keep each of `snapshots`. They must come oldest first, in order of their
/// sequence numbers and not of their times.
///
/// Checkpoints are kept only until a newer snapshot is complete. Where the clock may have jumped,
/// each side of the jump gets the calendar rules in full, so that wrong dates push nothing out.
pub fn keep(snapshots: &[SnapshotInfo], rules: Rules, zone: &TimeZone) -> Vec<bool> {
    // These are the indices of the complete snapshots, newest first.
    let complete: Vec<usize> =
        (0..snapshots.len()).rev().filter(|index| !snapshots[*index].partial).collect();
    let keep_all_from = complete.first().copied().unwrap_or(0);
    let always_kept = |index: usize| snapshots[index].pinned || index >= keep_all_from;
    let mut keep: Vec<bool> = (0..snapshots.len()).map(always_kept).collect();

    for &index in complete.iter().take(rules.last as usize) {
        keep[index] = true;
    }

    let step_is_believable = |newer: &usize, older: &usize| {
        let step = snapshots[*newer].time.saturating_sub(snapshots[*older].time);
        BELIEVABLE_STEP.contains(&step)
    };
    // The counts are in the order in which `periods_of` returns the periods.
    let counts = [rules.hourly, rules.daily, rules.weekly, rules.monthly, rules.yearly];
    for series in complete.chunk_by(step_is_believable) {
        let periods: Vec<[Period; 5]> =
            series.iter().map(|index| periods_of(snapshots[*index].time, zone)).collect();
        for (rule, count) in counts.into_iter().enumerate() {
            let is_newest_in_period =
                |&i: &usize| i == 0 || periods[i][rule] != periods[i - 1][rule];
            for i in (0..series.len()).filter(is_newest_in_period).take(count as usize) {
                keep[series[i]] = true;
            }
        }
    }
    keep
}

/// One hour, day, week, month or year of the calendar.
#[derive(PartialEq)]
struct Period {
    year: i16,
    /// Tells the period from the others of its kind in that year.
    number: i16,
}

/// Returns the hour, day, week, month and year that a time falls in.
fn periods_of(time: i64, zone: &TimeZone) -> [Period; 5] {
    let local = zone.to_datetime(Timestamp::from_second(time).unwrap_or_default());
    let year = local.year();
    let day = local.day_of_year();
    // Around New Year, a week may belong to another year than some of its days.
    let week = local.iso_week_date();
    [
        Period { year, number: day * 24 + i16::from(local.hour()) },
        Period { year, number: day },
        Period { year: week.year(), number: week.week().into() },
        Period { year, number: local.month().into() },
        Period { year, number: 0 },
    ]
}
