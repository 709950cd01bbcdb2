//! How long friends' absences really last, and what that says about one who is silent now.
//!
//! A dead computer and a sleeping one look the same. But deaths come at a known rate, and so do
//! absences of each length once they have been counted. The two rates give the odds.
//!
//! All friends are counted together, since one friend's long absences are too few to go by. No
//! length of time is built in, so the estimates hold on a clock of any speed.

use serde::{Deserialize, Serialize};

/// The shortest length that is told apart, in seconds.
const SHORTEST: f64 = 1.0 / 16.0;
const STEPS_PER_DOUBLING: f64 = 2.0;
/// This many steps reach eight years.
const STEPS: usize = 64;

/// Until absences have been counted, one longer than s is expected once in this many times s. That
/// is so for a friend who is away half of the time, if the time away is spread evenly over a dozen
/// doublings of length, as from ten minutes to a month.
const ASSUMED_RARITY: f64 = 16.0;

/// The absences from which friends have come back. Times are in seconds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Absences {
    /// The time that the counts cover, summed over the friends.
    watched: f64,
    /// For each step of length, how many absences were at least that long.
    at_least: Vec<f64>,
    /// The wait until a friend is back, summed over every second in which we were looking.
    waiting: f64,
    /// The part of `watched` in which we were not, as when this computer was off.
    #[serde(default)]
    unobserved: f64,
}

/// The time between two answers of a friend.
#[derive(Debug, Clone, Copy)]
pub struct Gap {
    pub length: f64,
    /// The part of it in which we were looking.
    pub observed: f64,
    /// The part of that in which the friend was silent.
    pub silence: f64,
}

/// The limits on what is remembered, in seconds.
#[derive(Debug, Clone, Copy)]
pub struct Memory {
    /// Once more than this has been watched, old absences count for less and less.
    pub span: f64,
    /// Nobody waits longer than this for one friend.
    pub longest_wait: f64,
}

fn step_of(seconds: f64) -> f64 {
    let step = (seconds.max(SHORTEST) / SHORTEST).log2() * STEPS_PER_DOUBLING;
    step.min((STEPS - 1) as f64)
}

impl Absences {
    pub fn friend_answered(&mut self, gap: Gap, memory: Memory) {
        let length = gap.length.max(gap.silence);
        let unobserved = (length - gap.observed.max(gap.silence)).max(0.0);
        self.watched += length;
        self.unobserved += unobserved;
        if gap.silence > 0.0 {
            self.at_least.resize(STEPS, 0.0);
            for count in &mut self.at_least[..=step_of(gap.silence) as usize] {
                *count += 1.0;
            }
            // A friend who is silent whenever we look is taken to be away in between too.
            let absence = (gap.silence + unobserved).min(memory.longest_wait);
            self.waiting += gap.silence.min(memory.longest_wait) * absence / 2.0;
        }
        if self.watched > memory.span {
            let kept = memory.span / self.watched;
            self.watched = memory.span;
            self.waiting *= kept;
            self.unobserved *= kept;
            self.at_least.iter_mut().for_each(|count| *count *= kept);
        }
    }

    /// How many absences longer than `seconds` a friend has in each second. The assumed rate weighs
    /// as much as one absence, so it decides only at lengths that have hardly been seen.
    fn rate_beyond(&self, seconds: f64) -> f64 {
        let step = step_of(seconds);
        let count_at = |step: f64| self.at_least.get(step as usize).copied().unwrap_or(0.0);
        let count = count_at(step) * (1.0 - step.fract()) + count_at(step + 1.0) * step.fract();
        (count + 1.0) / (self.watched + ASSUMED_RARITY * seconds)
    }

    /// The chance that a friend who has been silent for `silence` is dead, and not asleep.
    pub fn chance_dead(&self, silence: f64, lifetime: f64) -> f64 {
        if silence <= 0.0 {
            return 0.0;
        }
        1.0 / (1.0 + lifetime * self.rate_beyond(silence))
    }

    /// How long it takes on average, from any moment, until a given friend is online. A first long
    /// absence says little, so at least `min_watched` is taken to have been watched.
    pub fn mean_wait(&self, min_watched: f64) -> f64 {
        self.mean_wait_during(&[], min_watched)
    }

    /// The same if the absences that have lasted for `silences` so far count too. The longest
    /// absences are the last to end, so those that have ended make friends look too punctual.
    pub fn mean_wait_during(&self, silences: &[f64], min_watched: f64) -> f64 {
        // Each is taken to last as long again, so the mean wait from within it is 1.5 times it.
        let ongoing: f64 = silences.iter().map(|silence| silence * 1.5 * silence).sum();
        let waiting = self.waiting + ongoing;
        let watched = self.watched - self.unobserved + silences.iter().sum::<f64>();
        if waiting > 0.0 { waiting / watched.max(min_watched) } else { 0.0 }
    }

    /// The wait that absences add which are too rare to have been seen yet, up to the length
    /// `longest`. Even friends who have been on for weeks may be about to go away for weeks.
    ///
    /// It is the integral of s times the assumed part of [`Self::rate_beyond`]. It comes in as the
    /// record begins, so that a new backup shows the risk that its plan was made for.
    pub fn unseen_wait(&self, longest: f64) -> f64 {
        if self.watched <= 0.0 || longest <= 0.0 {
            return 0.0;
        }
        let seen = self.watched / ASSUMED_RARITY;
        let assumed = (longest - seen * (longest / seen).ln_1p()) / ASSUMED_RARITY;
        assumed * (2.0 * self.watched / longest).min(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::DAY;

    const LIFETIME: f64 = 730.0 * DAY;

    /// A year of a friend who is away for 16 hours of every day, on a clock of this speed.
    fn nightly(speed: f64) -> Absences {
        let memory = Memory { span: LIFETIME / speed, longest_wait: 28.0 * DAY / speed };
        let mut absences = Absences::default();
        for _ in 0..365 {
            let day = DAY / speed;
            absences.friend_answered(
                Gap { length: day, observed: day, silence: day * 2.0 / 3.0 },
                memory,
            );
        }
        absences
    }

    #[test]
    fn a_usual_silence_says_little_and_an_unheard_of_one_says_much() {
        let dead = |days: f64| nightly(1.0).chance_dead(days * DAY, LIFETIME);
        assert_eq!(dead(0.0), 0.0);
        // There is one death for every 730 nights.
        assert!((dead(0.3) * 731.0 - 1.0).abs() < 0.02, "{}", dead(0.3));
        assert!(dead(3.0) > 0.3, "{}", dead(3.0));
        // Two thirds of the time it is away, and then back in eight hours on average.
        assert!((nightly(1.0).mean_wait(DAY) / (DAY * 2.0 / 9.0) - 1.0).abs() < 1e-9);
    }

    #[test]
    fn a_long_absence_that_has_not_ended_lengthens_the_wait() {
        let wait = |days: f64| nightly(1.0).mean_wait_during(&[days * DAY], DAY) / DAY;
        assert!(wait(0.5) < 0.23 && wait(20.0) > 1.7, "{} {}", wait(0.5), wait(20.0));
    }

    #[test]
    fn an_owner_who_is_mostly_off_learns_the_same_wait() {
        let wait = |share_on: f64| {
            let memory = Memory { span: LIFETIME, longest_wait: 28.0 * DAY };
            let mut absences = Absences::default();
            let observed = 5.0 * DAY * share_on;
            for silence in [0.0, observed].repeat(10) {
                absences.friend_answered(Gap { length: 5.0 * DAY, observed, silence }, memory);
            }
            absences.mean_wait(DAY) / DAY
        };
        assert_eq!((wait(1.0), wait(0.25)), (1.25, 1.25));
    }

    #[test]
    fn long_absences_are_allowed_for_until_the_record_is_long_enough_to_show_them() {
        let unseen = |days: f64| {
            Absences { watched: days * DAY, ..Absences::default() }.unseen_wait(42.0 * DAY) / DAY
        };
        assert!((2.0..2.1).contains(&unseen(60.0)), "{}", unseen(60.0));
        assert!(unseen(730.0) < 0.8 && unseen(0.1) < 0.02 && unseen(0.0) == 0.0);
    }

    #[test]
    fn the_speed_of_the_clock_makes_no_difference() {
        let dead = |speed: f64| nightly(speed).chance_dead(3.0 * DAY / speed, LIFETIME / speed);
        assert!((dead(2400.0) / dead(1.0) - 1.0).abs() < 1e-6);
    }

    #[test]
    fn with_nothing_counted_silence_is_worse_than_its_length_alone() {
        let dead = Absences::default().chance_dead(DAY, LIFETIME);
        assert!(dead > 10.0 / 730.0 && dead < 20.0 / 730.0, "{dead}");
    }
}
