//! Estimates how long a restore that starts now would take, by simulating it hour by hour against
//! each holder's recorded week.
//!
//! `health` estimates from average availability, because it cannot know when a restore will start.
//! This estimate also uses the time of the week and who is online now. The simulator compares the
//! two, and `forecast` plays its restores with [`serve`].

use super::uptime::HOURS_IN_WEEK;
use super::world::MIN_AVAILABILITY;

/// At most this many weeks are simulated. A longer restore is extrapolated from them.
const MAX_WEEKS: usize = 8;
const HOUR: f64 = 3600.0;
/// Whether a holder is online now says less and less about later hours. Its weight against the
/// recorded week is multiplied by this each hour, so it halves in about seven hours.
const PRESENT_DECAY: f64 = 0.9;

/// A holder with no more than this many bytes left has given everything, but for rounding.
const NEGLIGIBLE_BYTES: f64 = 1e-4;
/// With exactly k holders, what they have is exactly what is needed, and rounding could leave a
/// restore for ever unfinished. So it may fall short by this fraction of its last step.
const RELATIVE_SLACK: f64 = 1e-9;
/// For the same reason, a restore may also fall short by this many bytes for each holder.
const SLACK_BYTES: f64 = 1e-3;

/// A holder that has one fragment of every pack.
#[derive(Debug, Clone, Copy)]
pub struct Source<'a> {
    /// How fast it sends while it is online.
    pub uplink: f64,
    /// The fraction of each hour of the week that it is online.
    pub week: &'a [f32],
    /// Whether it is online as the restore starts, if that is known. Without this, the estimate is
    /// no better than `health::pooled_seconds`.
    pub is_online: Option<bool>,
}

impl Source<'_> {
    /// Returns its expected rate `hours_passed` into a restore that began at `start_hour`.
    fn expected_rate(&self, start_hour: usize, hours_passed: usize) -> f64 {
        let hour = (start_hour + hours_passed) % self.week.len().max(1);
        let usual = self.week.get(hour).map_or(0.0, |online| f64::from(*online));
        let present = self.is_online.map_or(usual, f64::from);
        // The chance of being online starts at the present state and decays towards the usual.
        let online = usual + (present - usual) * PRESENT_DECAY.powi(hours_passed as i32);
        self.uplink * online.max(MIN_AVAILABILITY)
    }
}

/// Returns how long it takes to restore `size` bytes, starting at `start_hour` of the week. Each
/// holder supplies at most a k-th of them, and all together send no faster than `downlink`. The
/// time is infinite with fewer than k holders.
pub fn replay_seconds(
    size: f64,
    k: u8,
    sources: &[Source],
    downlink: f64,
    start_hour: usize,
) -> f64 {
    if k == 0 || sources.len() < k.into() {
        return f64::INFINITY;
    }
    let mut needed = size;
    let mut left = vec![size / f64::from(k); sources.len()];
    let max_hours = MAX_WEEKS * HOURS_IN_WEEK;
    for hours_passed in 0..max_hours {
        let rates: Vec<f64> =
            sources.iter().map(|source| source.expected_rate(start_hour, hours_passed)).collect();
        if let Some(seconds) = serve(&mut needed, &mut left, &rates, downlink, HOUR) {
            return hours_passed as f64 * HOUR + seconds;
        }
    }
    // The rest is taken to arrive at the average rate so far.
    let fetched = size - needed;
    max_hours as f64 * HOUR * size / fetched
}

/// Simulates `seconds` of downloading from holders that send at steady `rates`.
///
/// `needed` is the bytes that the restore still lacks, and `left` is the bytes that each holder has
/// yet to send. If the restore finishes in this time, it returns after how many seconds. Otherwise
/// it returns `None`, having reduced `needed` and `left` by what was sent.
pub fn serve(
    needed: &mut f64,
    left: &mut [f64],
    rates: &[f64],
    downlink: f64,
    seconds: f64,
) -> Option<f64> {
    let mut elapsed = 0.0;
    // Speeds change only when a holder runs out. So each step runs until the next one does, and one
    // step for each holder, plus a last one, is enough.
    for _ in 0..=left.len() {
        let senders = || left.iter().zip(rates).filter(|(left, rate)| **left > 0.0 && **rate > 0.0);
        let offered_rate: f64 = senders().map(|(_, rate)| rate).sum();
        if offered_rate <= 0.0 || elapsed >= seconds {
            break;
        }
        // If they offer more than the downlink takes, all are slowed by the same factor.
        let throttle = (downlink / offered_rate).min(1.0);
        let total_rate = offered_rate * throttle;
        let times_to_run_out = senders().map(|(left, rate)| left / (rate * throttle));
        let step = times_to_run_out.fold(seconds - elapsed, f64::min);
        let received = total_rate * step;
        if *needed <= received * (1.0 + RELATIVE_SLACK) + SLACK_BYTES * left.len() as f64 {
            return Some(elapsed + *needed / total_rate);
        }
        for (left, rate) in left.iter_mut().zip(rates) {
            let remaining = *left - rate * throttle * step;
            *left = if remaining > NEGLIGIBLE_BYTES { remaining } else { 0.0 };
        }
        *needed -= received;
        elapsed += step;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::super::health::pooled_seconds;
    use super::*;

    #[test]
    fn steady_holders_give_the_pooled_bound() {
        let sources =
            [9e5, 2e5, 1e5].map(|uplink| Source { uplink, week: &[0.5; 168], is_online: None });
        let pooled = pooled_seconds(1e10, 2, vec![4.5e5, 1e5, 5e4]);
        assert!((replay_seconds(1e10, 2, &sources, 1e9, 0) / pooled - 1.0).abs() < 1e-6);
        assert!((replay_seconds(1e10, 2, &sources, 1e4, 0) / 1e6 - 1.0).abs() < 1e-6);
        assert_eq!(replay_seconds(1e10, 4, &sources, 1e9, 0), f64::INFINITY);
    }

    #[test]
    fn the_present_outweighs_the_record_at_first() {
        let seconds = |is_online| {
            replay_seconds(1e9, 1, &[Source { uplink: 1e6, week: &[0.5; 168], is_online }], 1e9, 0)
        };
        assert_eq!((seconds(Some(true)), seconds(None)), (1000.0, 2000.0));
        assert!(seconds(Some(false)) > 2.0 * HOUR);
    }

    #[test]
    fn a_restore_waits_for_its_holder_to_wake() {
        let mut week = [0.0; 168];
        week[2] = 1.0;
        let sources = [Source { uplink: 1e6, week: &week, is_online: None }];
        let hours = |start| replay_seconds(1.8e9, 1, &sources, 1e9, start) / HOUR;
        assert!((hours(2) - 0.5).abs() < 1e-6 && (3.4..3.5).contains(&hours(167)));
    }
}
