//! Measures the speed of our uplink, over the time in which something was being sent.

use std::time::Duration;

use tokio::time::Instant;

use crate::store::stats::update_average;

/// A speed taken over less time than this says little.
pub const MIN_MEASURING_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Meter {
    rate: Option<f64>,
    since: Option<Instant>,
    bytes: u64,
}

impl Meter {
    pub fn rate(&self) -> Option<f64> {
        self.rate
    }

    pub fn restart(&mut self) {
        self.since = Some(Instant::now());
        self.bytes = 0;
    }

    /// Counts a finished transfer. A speed is taken only once more has arrived than is still in
    /// flight, because the unfinished transfers have used part of the line too.
    pub fn count(&mut self, bytes: u64, in_flight: u64) {
        self.bytes += bytes;
        let Some(elapsed) = self.since.map(|since| since.elapsed()) else { return };
        if elapsed >= MIN_MEASURING_TIME && self.bytes >= in_flight {
            update_average(&mut self.rate, self.bytes as f64 / elapsed.as_secs_f64());
            self.restart();
        }
    }
}
