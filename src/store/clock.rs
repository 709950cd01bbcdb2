//! A clock for deadlines, which a wrong date cannot hurry.

use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{env::Env, saved};

/// While the machine is off or suspended only the date tells how long. It is believed up to here.
const BELIEVABLE_GAP: f64 = 3.0 * 86_400.0;
/// A smaller gap is rounding, as the date comes in whole seconds.
const LEAST_GAP: f64 = 2.0;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Reading {
    seconds: f64,
    date: i64,
}

/// Seconds that this home has surely lived through. It never runs backwards, and may run slow.
pub struct Steady {
    env: Arc<Env>,
    path: PathBuf,
    last: Mutex<(Reading, Instant)>,
}

impl Steady {
    /// A lost file restarts the count, which only puts deadlines off.
    pub fn open(env: Arc<Env>, path: PathBuf) -> Self {
        let fresh = Reading { seconds: 0.0, date: env.now() };
        let reading = saved::load(&*env.disk, &path).ok().flatten().unwrap_or(fresh);
        Self { env, path, last: Mutex::new((reading, Instant::now())) }
    }

    pub fn now(&self) -> f64 {
        let (reading, at) = &mut *self.last.lock();
        let (date, ran) =
            (self.env.now(), std::mem::replace(at, Instant::now()).elapsed().as_secs_f64());
        let gap = date.saturating_sub(reading.date) as f64 - ran;
        let slept = if (LEAST_GAP..=BELIEVABLE_GAP).contains(&gap) { gap } else { 0.0 };
        *reading = Reading { seconds: reading.seconds + ran + slept, date };
        reading.seconds
    }

    pub fn save(&self) -> std::io::Result<()> {
        self.now();
        let reading = self.last.lock().0;
        saved::save(&*self.env.disk, &self.path, &reading)
    }
}
