//! Chooses holders by the hours that they keep, so that k of them are online as often as possible
//! (after Sharma, Datta, Dell'Amico and Michiardi).
//!
//! A holder's *week* is the chance that it is online in each period, usually each hour, of a week.
//! Holders are taken to come and go independently.

use super::health::chance_fewer_survive;

/// Returns, for each of the first `periods` periods, the chance that at least `k` of these holders
/// are online. A holder counts as offline past the end of its week.
pub fn at_least(k: u8, weeks: &[&[f32]], periods: usize) -> Vec<f64> {
    let enough_online = |period: usize| {
        let online = |week: &[f32]| f64::from(week.get(period).copied().unwrap_or(0.0));
        let offline_chances = weeks.iter().map(|week| 1.0 - online(week));
        1.0 - chance_fewer_survive(k, offline_chances)
    };
    (0..periods).map(enough_online).collect()
}

/// Returns the index in `others` of the holder that, added to `chosen`, adds most to the expected
/// time with `k` online. The first wins a tie.
///
/// While even one more would not make k, the aim is that all of them are online together.
pub fn best_next(k: u8, chosen: &[&[f32]], others: &[&[f32]]) -> Option<usize> {
    let periods = others.iter().map(|week| week.len()).max()?;
    let aim = usize::from(k).clamp(1, chosen.len() + 1) as u8;
    let enough = at_least(aim, chosen, periods);
    let enough_or_one_short = at_least(aim - 1, chosen, periods);
    // A new holder makes a difference only when it is online and the others are exactly one short.
    let one_short = |period: usize| enough_or_one_short[period] - enough[period];
    let gain = |week: &[f32]| -> f64 {
        week.iter().enumerate().map(|(period, online)| f64::from(*online) * one_short(period)).sum()
    };
    // `max_by` returns the last of equals, so the order is reversed to let the first win.
    let gains = others.iter().map(|week| gain(week)).enumerate().rev();
    gains.max_by(|(_, a), (_, b)| a.total_cmp(b)).map(|(index, _)| index)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_holder_fills_the_hours_that_lack_just_one() {
        let day: &[f32] = &[1.0, 1.0, 1.0, 0.0];
        let night: &[f32] = &[0.0, 0.0, 0.0, 1.0];
        let most: &[f32] = &[1.0, 1.0, 0.0, 0.0];
        assert_eq!(best_next(1, &[], &[night, most, day]), Some(2));
        assert_eq!(best_next(1, &[day], &[most, night]), Some(1));
        assert_eq!(best_next(2, &[day], &[night, most]), Some(1));
        assert_eq!(at_least(2, &[day, night, most], 4), [1.0, 1.0, 0.0, 0.0]);
    }
}
