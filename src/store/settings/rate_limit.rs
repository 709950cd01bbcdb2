//! A limit on bandwidth that may depend on the time of day.

/// Rates are in bytes a second, and `None` means no limit.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct RateLimit {
    /// If periods overlap, the first one counts.
    pub(super) periods: Vec<DailyPeriod>,
    /// The rate outside all the periods.
    pub(super) otherwise: Option<f64>,
}

/// A part of every day, in minutes after local midnight, that has a rate of its own.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct DailyPeriod {
    pub start: u16,
    /// The first minute after the period. Unless it is after `start`, it is on the next day.
    pub end: u16,
    pub rate: Option<f64>,
}

impl DailyPeriod {
    fn contains(&self, minute: u16) -> bool {
        if self.start < self.end {
            self.start <= minute && minute < self.end
        } else {
            self.start <= minute || minute < self.end
        }
    }
}

impl RateLimit {
    /// The rate that applies at a moment, going by the system's time zone.
    pub fn at(&self, unix_seconds: i64) -> Option<f64> {
        if self.periods.is_empty() {
            return self.otherwise;
        }
        let timestamp = jiff::Timestamp::from_second(unix_seconds).unwrap_or_default();
        let time = jiff::tz::TimeZone::system().to_datetime(timestamp);
        self.at_minute(time.hour() as u16 * 60 + time.minute() as u16)
    }

    pub(super) fn at_minute(&self, minute: u16) -> Option<f64> {
        match self.periods.iter().find(|period| period.contains(minute)) {
            Some(period) => period.rate,
            None => self.otherwise,
        }
    }
}
