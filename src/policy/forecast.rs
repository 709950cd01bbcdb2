//! The range of times that a restore would take if it started now, from the friends' recorded
//! hours.
//!
//! The restore is played through many times. In each play, a friend who has been asleep for three
//! hours goes on as it did after some recorded absence that lasted longer than that, and likewise
//! for one who is awake. The range is where most of the plays end.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::health::Layout;
use super::replay::serve;
use super::uptime::Span;
use super::{Slot, Spread, World};

const PLAYS: usize = 60;
/// A play that takes more steps than this is extrapolated from them.
const MAX_STEPS: usize = 2000;
/// The range should hold four restores in five. A few weeks of hours show few of the long absences,
/// so it is made to hold this share of the plays, and all of them where it can.
const COVERED_SHARE: f64 = 0.9;
/// Speeds come from short samples, which are more often too low than too high. So the bottom and
/// the top of the range are multiplied by these.
const SPEED_DOUBT: [f64; 2] = [0.5, 1.5];
/// A range whose top is three times its middle, or more, is of no use for planning.
const MAX_TOP_OVER_MIDDLE: f64 = 2.95;
/// Seconds for finding the holders and their records, however small the backup is.
const START_UP: f64 = 10.0;

/// Times in seconds. At least half of all restores should end before `middle`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Range {
    pub low: f64,
    pub middle: f64,
    pub high: f64,
}

impl Range {
    /// For an estimate that no recorded hours stand behind.
    pub fn around(seconds: f64) -> Self {
        let middle = seconds + START_UP;
        Self { low: seconds / 2.0, middle, high: 2.0 * middle }
    }

    /// The middle is the median play, unless more than one play in ten takes over three times
    /// that. Then the median would give false hope, and the middle is later.
    fn of_plays(mut times: Vec<f64>) -> Self {
        times.sort_by(f64::total_cmp);
        let after = |share: f64| times[(share * times.len() as f64) as usize] + START_UP;
        let middle = after(0.5).max(after(COVERED_SHARE) / MAX_TOP_OVER_MIDDLE);
        let slowest = times[times.len() - 1] + START_UP;
        let high = (slowest * SPEED_DOUBT[1]).min(MAX_TOP_OVER_MIDDLE * middle);
        Self { low: times[0] * SPEED_DOUBT[0], middle, high }
    }
}

/// A time online, or a time away.
#[derive(Debug, Clone, Copy)]
struct Stretch {
    online: bool,
    seconds: f64,
}

/// One friend's recorded comings and goings.
pub struct Hours {
    /// Oldest first. At least one is online.
    past: Vec<Stretch>,
    /// What it is doing now, and for how long it has been.
    present: Stretch,
}

impl Hours {
    /// A record shorter than `day` is filled up with a day that is half spent online.
    pub fn new<'a>(spans: impl Iterator<Item = &'a Span>, is_online: bool, day: f64) -> Self {
        let mut past: Vec<Stretch> = Vec::new();
        for span in spans.filter(|span| span.end > span.start) {
            let seconds = span.end - span.start;
            match past.last_mut() {
                Some(last) if last.online == span.online => last.seconds += seconds,
                _ => past.push(Stretch { online: span.online, seconds }),
            }
        }
        let watched: f64 = past.iter().map(|stretch| stretch.seconds).sum();
        let just_begun = Stretch { online: is_online, seconds: 0.0 };
        let present = past.pop_if(|last| last.online == is_online).unwrap_or(just_begun);
        // A friend who has always been online must not be given absences.
        if present.online && present.seconds > 0.0 {
            past.push(present);
        }
        if watched < day || !past.iter().any(|stretch| stretch.online) {
            past.extend([true, false].map(|online| Stretch { online, seconds: day / 2.0 }));
        }
        Self { past, present }
    }

    /// Draws one future. The present stretch may also outlast every recorded one, and that is as
    /// likely as its ending like any one of those that were longer than it is now.
    fn future(&self, rng: &mut ChaCha8Rng) -> Future<'_> {
        let Stretch { online, seconds: elapsed } = self.present;
        let longer = || {
            let alike = self.past.iter().enumerate().filter(|(_, past)| past.online == online);
            alike.filter(|(_, past)| past.seconds > elapsed)
        };
        let drawn = longer().nth(rng.random_range(0..=longer().count()));
        let (position, seconds) = match drawn {
            Some((position, past)) => (position + 1, past.seconds),
            None => {
                let longest = longer().map(|(_, past)| past.seconds).fold(elapsed, f64::max);
                // Lengths have a long tail: one in two lasts twice as long again.
                let seconds = longest / rng.random_range(0.05..1.0);
                let changed = self.past.iter().position(|past| past.online != online);
                (changed.unwrap_or(0), seconds)
            }
        };
        Future { past: &self.past, position, now: Stretch { online, seconds: seconds - elapsed } }
    }
}

/// What a friend does in one play: the rest of `now`, and then its past over and over.
#[derive(Clone)]
struct Future<'a> {
    past: &'a [Stretch],
    position: usize,
    now: Stretch,
}

impl Future<'_> {
    fn advance(&mut self, seconds: f64) {
        self.now.seconds -= seconds;
        if self.now.seconds <= 0.0 {
            self.now = self.past[self.position % self.past.len()];
            self.position += 1;
        }
    }

    fn seconds_until_online(mut self) -> f64 {
        let mut waited = 0.0;
        while !self.now.online {
            waited += self.now.seconds;
            self.advance(self.now.seconds);
        }
        waited
    }
}

/// Returns `None` unless the friends alone can restore `layout`. `hours` has all of them, by slot.
pub fn restore_range(layout: &Layout, hours: &[(Slot, Hours)], world: &World) -> Option<Range> {
    let (largest, _) = layout.iter().max_by_key(|(_, bytes)| **bytes)?;
    let size = layout.values().sum::<u64>() as f64;
    // The same facts must give the same range, or status would flicker.
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut times = Vec::new();
    for _ in 0..PLAYS {
        let futures: Vec<(Slot, Future)> =
            hours.iter().map(|(slot, hours)| (*slot, hours.future(&mut rng))).collect();
        let waits: Vec<(Slot, f64)> = (futures.iter())
            .map(|(slot, future)| (*slot, future.clone().seconds_until_online()))
            .collect();
        let mut seconds = download_seconds(size, largest, futures, world);
        for spread in layout.keys() {
            seconds = seconds.max(seconds_until_k_have_woken(spread, &waits)?);
        }
        times.push(seconds);
    }
    let range = Range::of_plays(times);
    range.high.is_finite().then_some(range)
}

/// A few small packs with other holders take no time to download, but have to be waited for.
fn seconds_until_k_have_woken(spread: &Spread, waits: &[(Slot, f64)]) -> Option<f64> {
    let of_holders = waits.iter().filter(|(slot, _)| spread.holders.contains(slot));
    let mut waits: Vec<f64> = of_holders.map(|(_, wait)| *wait).collect();
    waits.sort_by(f64::total_cmp);
    waits.get(usize::from(spread.k).checked_sub(1)?).copied()
}

/// Plays the download of `size` bytes that all have this spread.
fn download_seconds(
    size: f64,
    spread: &Spread,
    mut futures: Vec<(Slot, Future)>,
    world: &World,
) -> f64 {
    futures.retain(|(slot, _)| spread.holders.contains(slot));
    let uplinks: Vec<f64> = futures.iter().map(|(slot, _)| world.holder(*slot).uplink).collect();
    let mut left = vec![size / f64::from(spread.k); futures.len()];
    let mut rates = uplinks.clone();
    let mut needed = size;
    let mut elapsed = 0.0;
    for _ in 0..MAX_STEPS {
        let mut step = f64::INFINITY;
        for (index, (_, future)) in futures.iter().enumerate() {
            rates[index] = if future.now.online { uplinks[index] } else { 0.0 };
            step = step.min(future.now.seconds);
        }
        if let Some(seconds) = serve(&mut needed, &mut left, &rates, world.downlink, step) {
            return elapsed + seconds;
        }
        elapsed += step;
        futures.iter_mut().for_each(|(_, future)| future.advance(step));
    }
    elapsed * size / (size - needed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::{ASSUMED_UPLINK, DAY};

    const HOUR: f64 = 3600.0;

    /// A friend who has been online for eight hours of each of 14 days, and away for `away` since.
    fn daily(away: f64) -> Hours {
        let mut spans = Vec::new();
        for day in 0..14 {
            let start = f64::from(day) * DAY;
            let end = start + 8.0 * HOUR;
            spans.push(Span { start, end, online: true });
            let absence = if day == 13 { away } else { 16.0 * HOUR };
            spans.push(Span { start: end, end: end + absence, online: false });
        }
        Hours::new(spans.iter(), false, DAY)
    }

    fn always_on() -> Hours {
        Hours::new([Span { start: 0.0, end: 7.0 * DAY, online: true }].iter(), true, DAY)
    }

    fn on(slot: Slot) -> Spread {
        Spread { k: 1, ..Spread::default() }.with(slot)
    }

    #[test]
    fn a_friend_who_is_always_on_gives_a_narrow_range() {
        let layout = Layout::from([(on(0), (ASSUMED_UPLINK * HOUR) as u64)]);
        let range = restore_range(&layout, &[(0, always_on())], &World::default()).unwrap();
        assert!((range.middle - START_UP - HOUR).abs() < 1.0, "{range:?}");
        assert!(range.low > 0.4 * HOUR && range.high < 1.6 * HOUR, "{range:?}");
    }

    #[test]
    fn a_likely_long_wait_moves_the_middle_and_an_unlikely_one_does_not() {
        let range = |slow: usize| {
            Range::of_plays([vec![HOUR; PLAYS - slow], vec![30.0 * HOUR; slow]].concat())
        };
        for range in [range(PLAYS / 12), range(PLAYS / 3)] {
            assert!(range.low < HOUR && range.high <= 3.0 * range.middle, "{range:?}");
        }
        assert_eq!(range(PLAYS / 12).middle, HOUR + START_UP);
        assert!(range(PLAYS / 3).high >= 30.0 * HOUR);
    }

    #[test]
    fn a_small_pack_is_waited_for_until_its_holder_usually_wakes() {
        let layout = Layout::from([(on(0), 1_000_000), (on(1), 1000)]);
        let range = |away| {
            let hours = [(0, always_on()), (1, daily(away))];
            restore_range(&layout, &hours, &World::default()).unwrap()
        };
        assert_eq!(range(10.0 * HOUR).middle, 6.0 * HOUR + START_UP);
        // After an absence like none before, nobody can say.
        assert!(range(3.0 * DAY).high > 6.0 * DAY);
        assert_eq!(restore_range(&layout, &[(0, always_on())], &World::default()), None);
    }
}
