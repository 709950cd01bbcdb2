//! Which snapshots of a folder to keep.

use jiff::{Timestamp, tz::TimeZone};

/// A step between snapshots outside this range may be the clock's doing.
const BELIEVABLE_STEP: std::ops::Range<i64> = -3600..300 * 86_400;

/// Keep the newest `last` snapshots, and the newest of each of so many hours, days and so on.
/// Periods without a snapshot are not counted, so time alone never removes one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Rules {
    pub last: u32,
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
    pub monthly: u32,
    pub yearly: u32,
}

impl Default for Rules {
    fn default() -> Self {
        Self { last: 10, hourly: 24, daily: 14, weekly: 8, monthly: 12, yearly: 10 }
    }
}

impl Rules {
    pub const NONE: Self = Self { last: 0, hourly: 0, daily: 0, weekly: 0, monthly: 0, yearly: 0 };
}

#[derive(Debug, Clone, Copy)]
pub struct Taken {
    pub time: i64,
    pub partial: bool,
    /// Kept whatever the rules say.
    pub pinned: bool,
}

/// Whether to keep each of `snapshots`, which come oldest first by sequence, not by time.
///
/// The newest complete snapshot always stays, and checkpoints after it. Where the clock may have
/// jumped, each side of the jump gets the rules in full, so that the jump pushes nothing out.
pub fn keep(snapshots: &[Taken], rules: Rules, zone: &TimeZone) -> Vec<bool> {
    let complete: Vec<usize> =
        (0..snapshots.len()).rev().filter(|i| !snapshots[*i].partial).collect();
    let newest = complete.first().copied();
    let mut keep: Vec<bool> = (0..snapshots.len())
        .map(|i| snapshots[i].pinned || newest.is_none_or(|n| i >= n))
        .collect();
    for index in complete.iter().take(rules.last as usize) {
        keep[*index] = true;
    }
    let believable = |newer: &usize, older: &usize| {
        BELIEVABLE_STEP.contains(&snapshots[*newer].time.saturating_sub(snapshots[*older].time))
    };
    for run in complete.chunk_by(believable) {
        let periods: Vec<_> =
            run.iter().map(|index| periods(snapshots[*index].time, zone)).collect();
        for (rule, count) in [rules.hourly, rules.daily, rules.weekly, rules.monthly, rules.yearly]
            .into_iter()
            .enumerate()
        {
            let firsts =
                (0..run.len()).filter(|i| *i == 0 || periods[*i][rule] != periods[i - 1][rule]);
            firsts.take(count as usize).for_each(|i| keep[run[i]] = true);
        }
    }
    keep
}

/// The hour, day, week, month and year that a time falls in.
fn periods(time: i64, zone: &TimeZone) -> [(i16, i16); 5] {
    let at = zone.to_datetime(Timestamp::from_second(time).unwrap_or_default());
    let (year, day, week) = (at.year(), at.day_of_year(), at.iso_week_date());
    [
        (year, day * 24 + i16::from(at.hour())),
        (year, day),
        (week.year(), week.week().into()),
        (year, at.month().into()),
        (year, 0),
    ]
}
