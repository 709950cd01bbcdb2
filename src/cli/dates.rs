//! Reads a time as people say it, in their own zone.
//!
//! A day or a minute stands for its end, so that "yesterday" includes all of yesterday's backups.

use jiff::civil::{Date, Time};
use jiff::{Timestamp, ToSpan, ZonedDateTime};

use super::args::When;
use crate::daemon::Failure;
use crate::format::escape::shown;
use crate::owner::restore::SnapshotName;
use crate::store::units::duration;

const WEEKDAYS: [&str; 7] =
    ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// Names a snapshot by something that may be a date, among other things.
pub fn snapshot_name(typed: Option<String>, folder: Option<String>) -> SnapshotName {
    let at = typed.as_deref().and_then(|typed| parse(typed, &ZonedDateTime::now()));
    SnapshotName { typed, at, folder }
}

impl When {
    pub fn name(&self) -> Result<SnapshotName, Failure> {
        let name = snapshot_name(self.at.clone().or(self.snapshot.clone()), self.folder.clone());
        match &self.at {
            Some(typed) if name.at.is_none() && typed != "latest" => Err(Failure::usage(format!(
                "\"{}\" is not a time; write \"yesterday\", \"3 days ago\", \"monday\", 2026-03-01 \
                 or \"2026-03-01 14:00\"",
                shown(typed)
            ))),
            _ => Ok(name),
        }
    }
}

/// Returns seconds since 1970. No start of a snapshot's id is taken for a time.
fn parse(text: &str, now: &ZonedDateTime) -> Option<i64> {
    if let Ok(exact) = text.trim().parse::<Timestamp>() {
        return Some(exact.as_second());
    }
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    let ago = match &text[..] {
        "now" => Some("0".to_owned()),
        "last week" | "last month" | "last year" => Some(text.replace("last", "1")),
        _ => text.strip_suffix(" ago").map(|span| match span.split_once(' ') {
            Some(("a" | "an", unit)) => format!("1 {unit}"),
            _ => span.to_owned(),
        }),
    };
    if let Some(span) = ago {
        return Some(now.timestamp().as_second() - duration(&span).ok()?.as_secs() as i64);
    }
    let (day, clock) = match text.rsplit_once([' ', 't']) {
        Some((day, clock)) if clock.contains(':') => (day, Some(clock)),
        None if text.contains(':') => ("today", Some(&text[..])),
        _ => (&text[..], None),
    };
    let time = clock.map_or(Time::new(23, 59, 59, 0).ok(), time_of)?;
    let moment =
        date_of(day, now.date())?.to_datetime(time).to_zoned_datetime(now.time_zone().clone());
    Some(moment.ok()?.timestamp().as_second())
}

fn time_of(clock: &str) -> Option<Time> {
    let numbers: Option<Vec<i8>> = clock.split(':').map(|number| number.parse().ok()).collect();
    match numbers?[..] {
        [hour, minute] => Time::new(hour, minute, 59, 0).ok(),
        [hour, minute, second] => Time::new(hour, minute, second, 0).ok(),
        _ => None,
    }
}

fn date_of(day: &str, today: Date) -> Option<Date> {
    let weekday = WEEKDAYS.iter().position(|name| *name == day.trim_start_matches("last "));
    let days_back = match (day, weekday) {
        ("today", _) => 0,
        ("yesterday", _) => 1,
        (_, Some(weekday)) => {
            (i64::from(today.weekday().to_monday_zero_offset()) + 6 - weekday as i64) % 7 + 1
        }
        _ => return Date::strptime("%Y-%m-%d", day).ok().filter(|date| date.year() >= 1000),
    };
    today.checked_sub(days_back.days()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_read_as_people_mean_them() {
        let zone = jiff::tz::TimeZone::fixed(jiff::tz::offset(2));
        // A Friday.
        let now = jiff::civil::date(2026, 3, 6).at(10, 0, 0, 0).to_zoned_datetime(zone).unwrap();
        let read = |text| parse(text, &now).map(crate::words::timestamp);
        for (text, meant) in [
            ("Yesterday", "2026-03-05T21:59:59Z"),
            ("yesterday 9:30", "2026-03-05T07:30:59Z"),
            ("9:30", "2026-03-06T07:30:59Z"),
            ("2026-03-01", "2026-03-01T21:59:59Z"),
            ("2026-03-01 14:00", "2026-03-01T12:00:59Z"),
            ("2026-03-01T14:00:05", "2026-03-01T12:00:05Z"),
            ("2026-03-01T14:00:05Z", "2026-03-01T14:00:05Z"),
            ("3 days ago", "2026-03-03T08:00:00Z"),
            ("an hour ago", "2026-03-06T07:00:00Z"),
            ("last week", "2026-02-27T08:00:00Z"),
            ("friday", "2026-02-27T21:59:59Z"),
            ("last saturday", "2026-02-28T21:59:59Z"),
        ] {
            assert_eq!(read(text).as_deref(), Some(meant), "{text}");
        }
        for text in ["", "3d", "20260301", "latest", "2026-02-30", "01-03-26", "25:00", "ago"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
