//! What the seed fixes for a whole story: the settings, and which kinds of event it has.
//!
//! A story that had every kind at once would seldom reach a safe backup, and so would test little.

use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

pub const MINUTE: Duration = Duration::from_secs(60);
pub const KEEP_ALL: u32 = 100_000;

#[derive(Debug)]
pub struct Plot {
    /// Friends are never awake together.
    pub in_turn: bool,
    /// Quotas are small, and some files can never fit.
    pub is_tight: bool,
    pub has_drives: bool,
    pub has_folders: bool,
    /// The home is rolled back and copied.
    pub has_copies: bool,
    /// Holders lose files, die, and take their space back.
    pub has_losses: bool,
    /// One friend has a backup too, and crashes.
    pub has_neighbour: bool,
    interval: &'static str,
    cache_size: &'static str,
    pub delete_delay: Duration,
}

/// The settings that the user changes, and that `recover` must bring back.
#[derive(Debug, Clone, Copy)]
pub struct Choices {
    pub k: &'static str,
    pub keep_last: u32,
}

impl Choices {
    pub fn random(rng: &mut ChaCha20Rng) -> Self {
        Self {
            k: ["'auto'", "'auto'", "'auto'", "1", "2", "3"].choose(rng).unwrap(),
            keep_last: *[KEEP_ALL, KEEP_ALL, 1, 3].choose(rng).unwrap(),
        }
    }

    pub fn settings(self) -> String {
        let Self { k, keep_last } = self;
        let periods = ["hourly", "daily", "weekly", "monthly", "yearly"];
        let periods = periods.map(|period| format!("retention.{period} = 0\n")).concat();
        format!("redundancy.k = {k}\nretention.last = {keep_last}\n{periods}")
    }
}

impl Plot {
    pub fn of(seed: u64) -> (Self, Choices) {
        let rng = &mut ChaCha20Rng::seed_from_u64(!seed);
        let plot = Self {
            in_turn: rng.random_bool(0.2),
            is_tight: rng.random_bool(0.15),
            has_drives: rng.random_bool(0.4),
            has_folders: rng.random_bool(0.4),
            has_copies: rng.random_bool(0.35),
            has_losses: rng.random_bool(0.5),
            has_neighbour: rng.random_bool(0.15),
            interval: ["manual", "5m"].choose(rng).unwrap(),
            cache_size: ["0", "30kB", "1GB"].choose(rng).unwrap(),
            delete_delay: *[Duration::ZERO, 20 * MINUTE].choose(rng).unwrap(),
        };
        (plot, Choices::random(rng))
    }

    pub fn quota(&self) -> u64 {
        if self.is_tight { 400_000 } else { 1 << 30 }
    }

    /// The settings of the owner's machines, without the user's choices. Minutes stand for hours.
    pub fn owners_settings(&self) -> String {
        self.settings(self.interval, "1m")
    }

    /// Friends that probe as often as the owner would take most of a story's real time.
    pub fn friends_settings(&self) -> String {
        self.settings("manual", "10m")
    }

    fn settings(&self, interval: &str, probe_interval: &str) -> String {
        let cache_size = self.cache_size;
        let delete_delay = self.delete_delay.as_secs();
        let peer_timeout = if self.in_turn { "80m" } else { "30m" };
        format!(
            "backup.interval = '{interval}'\n\
             backup.cache_size = '{cache_size}'\n\
             backup.checkpoint_size = '20kB'\n\
             hosting.delete_delay = '{delete_delay}s'\n\
             hosting.grace_period = '30m'\n\
             maintenance.probe_interval = '{probe_interval}'\n\
             maintenance.audit_interval = '15m'\n\
             maintenance.peer_timeout = '{peer_timeout}'\n"
        )
    }
}
