//! The steady clock, which times deadlines such as the deletion delay and the grace period.
//!
//! Invariant: it never runs backwards, and setting the date far ahead does not advance it. It may
//! run slow, which only postpones deadlines.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{env::Env, saved};

/// While the machine is off or suspended, only the date shows how much time has passed. A jump in
/// the date of up to this many seconds is counted, and a longer one is ignored as a wrong date.
const MAX_COUNTED_GAP: f64 = 3.0 * 86_400.0;
/// A smaller jump is rounding, as the date comes in whole seconds.
const MIN_COUNTED_GAP: f64 = 2.0;

/// The clock's value at one moment, as it is saved.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Reading {
    seconds: f64,
    /// The date at that moment, in seconds since 1970.
    date: i64,
}

struct LastReading {
    reading: Reading,
    taken_at: Instant,
}

/// Counts the seconds that have certainly passed since this home was made.
pub struct SteadyClock {
    env: Arc<Env>,
    path: PathBuf,
    last: Mutex<LastReading>,
}

impl SteadyClock {
    /// Continues from the saved reading, or from zero if the file is missing or unreadable.
    pub fn open(env: Arc<Env>, path: PathBuf) -> Self {
        let zero = Reading { seconds: 0.0, date: env.now() };
        let reading = saved::load(&*env.disk, &path).ok().flatten().unwrap_or(zero);
        Self { env, path, last: Mutex::new(LastReading { reading, taken_at: Instant::now() }) }
    }

    pub fn now(&self) -> f64 {
        let mut last = self.last.lock();
        let date = self.env.now();
        let previously_taken_at = std::mem::replace(&mut last.taken_at, Instant::now());
        let running = previously_taken_at.elapsed().as_secs_f64();
        // The gap is how much further the date has moved than the monotonic clock.
        let gap = date.saturating_sub(last.reading.date) as f64 - running;
        let asleep = if (MIN_COUNTED_GAP..=MAX_COUNTED_GAP).contains(&gap) { gap } else { 0.0 };
        last.reading = Reading { seconds: last.reading.seconds + running + asleep, date };
        last.reading.seconds
    }

    /// Brings the reading up to date and saves it.
    pub fn save(&self) -> std::io::Result<()> {
        self.now();
        let reading = self.last.lock().reading;
        saved::save(&*self.env.disk, &self.path, &reading)
    }
}
