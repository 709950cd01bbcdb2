//! Restore time, found by playing the holders' recorded week forward.

/// A restore that would take longer than this many weeks is extrapolated, not played.
const MAX_WEEKS: usize = 8;
const HOUR: f64 = 3600.0;
/// The weight of a holder's present state, against its record, falls by this factor each hour.
const FADE: f64 = 0.9;

/// A holder of one row of every pack.
#[derive(Debug, Clone, Copy)]
pub struct Source<'a> {
    pub uplink: f64,
    /// The share of each hour of the week that it spends online.
    pub week: &'a [f32],
    /// Whether it is online as the restore starts. Without this, replay is no better than the pooled bound.
    pub is_online: Option<bool>,
}

/// How long a restore of `size` bytes takes if it starts at `hour` of the week. Each holder gives at
/// most a k-th, and together no more than `downlink`. Infinite with fewer than k holders.
pub fn replay_seconds(size: f64, k: u8, sources: &[Source], downlink: f64, hour: usize) -> f64 {
    if k == 0 || sources.len() < k.into() {
        return f64::INFINITY;
    }
    let mut left = vec![size / f64::from(k); sources.len()];
    let (mut needed, hours) = (size, MAX_WEEKS * super::uptime::HOURS_IN_WEEK);
    for passed in 0..hours {
        let rate = |source: &Source| {
            let usual = source
                .week
                .get((hour + passed) % source.week.len().max(1))
                .map_or(0.0, |x| f64::from(*x));
            let present = source.is_online.map_or(usual, f64::from);
            // An hour in which a holder was never seen may yet find it online.
            source.uplink * (usual + (present - usual) * FADE.powi(passed as i32)).max(0.01)
        };
        let rates: Vec<f64> = sources.iter().map(rate).collect();
        if let Some(seconds) = serve(&mut needed, &mut left, &rates, downlink, HOUR) {
            return passed as f64 * HOUR + seconds;
        }
    }
    hours as f64 * HOUR * size / (size - needed)
}

/// Downloads at steady `rates` for `seconds`, from holders that each have `left` to give. Says when
/// nothing more was `needed`, if that came in time.
pub fn serve(
    needed: &mut f64,
    left: &mut [f64],
    rates: &[f64],
    downlink: f64,
    seconds: f64,
) -> Option<f64> {
    let mut passed = 0.0;
    // Each round ends as a holder runs out, the time is up or the restore is done.
    for _ in 0..=left.len() {
        let giving = || left.iter().zip(rates).filter(|(left, rate)| **left > 0.0 && **rate > 0.0);
        let offered: f64 = giving().map(|(_, rate)| rate).sum();
        if offered <= 0.0 || passed >= seconds {
            break;
        }
        let taken = (downlink / offered).min(1.0);
        let span =
            giving().map(|(left, rate)| left / (rate * taken)).fold(seconds - passed, f64::min);
        // The slack is for rounding, when the last holder has exactly what is needed.
        if *needed <= offered * taken * span * (1.0 + 1e-9) + 1e-3 * left.len() as f64 {
            return Some(passed + *needed / (offered * taken));
        }
        for (left, rate) in left.iter_mut().zip(rates) {
            *left = Some(*left - rate * taken * span).filter(|left| *left > 1e-4).unwrap_or(0.0);
        }
        *needed -= offered * taken * span;
        passed += span;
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
        let hours = |start| {
            replay_seconds(
                1.8e9,
                1,
                &[Source { uplink: 1e6, week: &week, is_online: None }],
                1e9,
                start,
            ) / HOUR
        };
        assert!((hours(2) - 0.5).abs() < 1e-6 && (3.4..3.5).contains(&hours(167)));
    }
}
