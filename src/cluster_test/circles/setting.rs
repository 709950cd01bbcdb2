//! What kind of circle to run, and the scales that make weeks and gigabytes affordable.

use std::ops::Range;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use crate::policy::DAY;
use crate::sim::links::Links;
use crate::sim::trace::{HOUR, Presence, Trace, WEEK, read_text};
use crate::store::env::Sizes;

/// Every duration in the settings is shrunk by this, so an hour lasts a minute. The daemon's fixed
/// timers would otherwise take most of the real time.
pub const SPEED: f64 = 60.0;
/// Lines are slowed so that the folder takes as long to send as this many bytes would.
const STANDS_FOR_BYTES: f64 = 10e9;
pub const SIZES: Sizes = Sizes {
    chunk: 32 << 10,
    directory_chunk: 8 << 10,
    pack: 512 << 10,
    speed_sample: 32 << 10,
    ..Sizes::STANDARD
};
/// Friends are those of the trace's nodes that are online for such a share of the time.
const AVAILABILITY: Range<f64> = 0.2..0.75;

pub struct Setting {
    pub seeds: Range<u64>,
    pub friends: usize,
    pub days: u32,
    pub megabytes: usize,
    /// How many times a day the user edits a document, between 9 and 21 o'clock.
    pub edits: u32,
    /// The hours between audits. Prunes come at every fourth.
    pub audit_hours: f64,
    /// Real restores are timed, which keeps the owner off for part of the time.
    pub restores: bool,
    /// The owner follows the trace too.
    pub is_owner_sleepy: bool,
    pub lifetime_days: f64,
    pub max_loss: f64,
    /// Whole weeks, which repeat.
    pub trace: Trace,
    pub links: Links,
}

impl Default for Setting {
    fn default() -> Self {
        Self {
            seeds: 0..1,
            friends: 5,
            days: 21,
            megabytes: 32,
            edits: 4,
            audit_hours: 6.0,
            restores: false,
            is_owner_sleepy: false,
            lifetime_days: 730.0,
            max_loss: 1e-4,
            trace: sleepers(&Trace::generate(200, 4, 1), Some(0.0), Some(4.0 * WEEK)),
            links: Links::default(),
        }
    }
}

fn variable<T: FromStr>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name}={text} cannot be read")))
}

fn sleepers(nodes: &[Presence], begin: Option<f64>, end: Option<f64>) -> Trace {
    let mut trace = Trace::cut(nodes, begin, end).unwrap();
    trace.length = (trace.length / WEEK).floor() * WEEK;
    assert!(trace.length > 0.0, "the trace must span a week");
    let length = trace.length;
    trace.nodes.retain(|node| AVAILABILITY.contains(&(node.seconds_online(0.0, length) / length)));
    trace
}

impl Setting {
    pub fn from_environment() -> Self {
        let usual = Self::default();
        let file = |name| variable::<String>(name).map(|path| read_text(Path::new(&path)).unwrap());
        let trace = file("AVT").map(|text| {
            sleepers(&Trace::parse(&text).unwrap(), variable("BEGIN"), variable("END"))
        });
        let first = variable("FIRST").unwrap_or(0);
        Self {
            seeds: first..first + variable("CIRCLES").unwrap_or(1),
            friends: variable("FRIENDS").unwrap_or(usual.friends),
            days: variable("DAYS").unwrap_or(usual.days),
            megabytes: variable("MEGABYTES").unwrap_or(usual.megabytes),
            edits: variable("EDITS").unwrap_or(usual.edits),
            audit_hours: variable("AUDIT_HOURS").unwrap_or(usual.audit_hours),
            restores: variable("RESTORES").unwrap_or(usual.restores),
            is_owner_sleepy: variable("SLEEPY_OWNER").unwrap_or(usual.is_owner_sleepy),
            lifetime_days: variable("LIFETIME_DAYS").unwrap_or(usual.lifetime_days),
            max_loss: variable("MAX_LOSS").unwrap_or(usual.max_loss),
            trace: trace.unwrap_or(usual.trace),
            links: file("BANDWIDTH").map_or(usual.links, |text| Links::parse(&text).unwrap()),
        }
    }

    /// What a real line's bytes a second become.
    pub fn scaled_rate(&self, rate: f64) -> f64 {
        rate * SPEED * (self.megabytes << 20) as f64 / STANDS_FOR_BYTES
    }

    /// The default settings, shrunk. Probes are hourly, and the network tells of each friend that
    /// comes or goes. Retention goes by the calendar, so a count of snapshots stands in for it.
    pub fn config(&self) -> String {
        let durations = [
            ("backup.interval", HOUR),
            ("backup.after_change", 60.0),
            ("redundancy.max_restore_time", DAY),
            ("redundancy.restore_delay", 14.0 * DAY),
            ("redundancy.peer_lifetime", self.lifetime_days * DAY),
            ("scheduling.window", WEEK),
            ("maintenance.probe_interval", HOUR),
            ("maintenance.audit_interval", self.audit_hours * HOUR),
            ("maintenance.peer_timeout", WEEK),
            ("hosting.delete_delay", 14.0 * DAY),
        ];
        let line = |(key, seconds)| format!("{key} = '{}ms'\n", shrunk(seconds).as_millis());
        // Making packs again for each friend who wakes would take most of the real time.
        let cache = 8 * (self.megabytes << 20);
        format!(
            "{}maintenance.drill_interval = 'never'\nretention.last = 24\n\
             backup.cache_size = '{cache}B'\nbackup.checkpoint_size = '{}B'\n\
             redundancy.max_loss_probability = {:e}\n",
            durations.map(line).concat(),
            (self.megabytes << 20) / 20,
            self.max_loss
        )
    }
}

/// How long so many real seconds last.
pub fn shrunk(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds / SPEED)
}

/// One node's hours, repeated for ever. Times are real seconds since the circle began.
#[derive(Clone)]
pub struct Habit {
    pub presence: Presence,
    pub period: f64,
    /// Where in the trace the circle began.
    pub offset: f64,
}

impl Habit {
    pub fn is_online(&self, time: f64) -> bool {
        self.presence.is_online((time + self.offset) % self.period)
    }
}
