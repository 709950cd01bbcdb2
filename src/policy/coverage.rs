//! Choosing holders by their hours (Sharma, Datta, Dell'Amico and Michiardi).
//!
//! A week is the chance of being online in each of its slots. Holders are taken as independent.

use super::health::fewer_than;

/// For each of `slots`, the chance that at least `k` of the holders are online.
pub fn at_least(k: u8, weeks: &[&[f32]], slots: usize) -> Vec<f64> {
    let away = |week: &[f32], slot: usize| 1.0 - f64::from(week.get(slot).copied().unwrap_or(0.0));
    (0..slots).map(|slot| 1.0 - fewer_than(k, weeks.iter().map(|week| away(week, slot)))).collect()
}

/// The place in `others` of the one that adds most to the time with `k` online. The first wins a tie.
///
/// While too few are chosen to make k, the aim is that all of them are online together.
pub fn best_next(k: u8, chosen: &[&[f32]], others: &[&[f32]]) -> Option<usize> {
    let slots = others.iter().map(|week| week.len()).max()?;
    let aim = usize::from(k).clamp(1, chosen.len() + 1) as u8;
    let (enough, nearly) = (at_least(aim, chosen, slots), at_least(aim - 1, chosen, slots));
    let gain = |week: &[f32]| -> f64 {
        week.iter()
            .enumerate()
            .map(|(slot, online)| f64::from(*online) * (nearly[slot] - enough[slot]))
            .sum()
    };
    let gains = others.iter().map(|week| gain(week)).enumerate().rev();
    gains.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(place, _)| place)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_holder_fills_the_hours_that_lack_just_one() {
        let (day, night, most): (&[f32], &[f32], &[f32]) =
            (&[1.0, 1.0, 1.0, 0.0], &[0.0, 0.0, 0.0, 1.0], &[1.0, 1.0, 0.0, 0.0]);
        assert_eq!(best_next(1, &[], &[night, most, day]), Some(2));
        assert_eq!(best_next(1, &[day], &[most, night]), Some(1));
        assert_eq!(best_next(2, &[day], &[night, most]), Some(1));
        assert_eq!(at_least(2, &[day, night, most], 4), [1.0, 1.0, 0.0, 0.0]);
    }
}
