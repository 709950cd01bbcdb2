//! `config.toml`.

mod keys;
mod parse;
#[cfg(test)]
mod tests;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use libp2p::Multiaddr;

pub use parse::SettingsError;

use super::disk::{Disk, optional};
use crate::policy::{Thresholds, placement::Placement, retention::Rules, schedule::Policy};

/// Every key with its default and a comment. `init` writes it into a new home.
pub const EXAMPLE: &str = include_str!("../../../config/config.example.toml");
const MAX_LENGTH: usize = 1 << 20;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// `None` for every interface, on the port that `init` picked.
    pub listen: Option<Vec<Multiaddr>>,
    /// More addresses to give out.
    pub announce: Vec<Multiaddr>,
    pub relay: bool,
    pub relay_limit: RateLimit,
    pub mdns: bool,
    pub upnp: bool,
    pub upload_limit: RateLimit,
    pub download_limit: RateLimit,
    /// `None` for only on command.
    pub interval: Option<Duration>,
    /// How long a folder must be quiet before a change brings its backup forward.
    pub after_change: Option<Duration>,
    pub cache_size: u64,
    pub checkpoint_size: u64,
    /// `None` to choose from the friends at hand.
    pub k: Option<u8>,
    pub thresholds: Thresholds,
    pub policy: Policy,
    pub placement: Placement,
    pub window: Duration,
    pub probe_interval: Duration,
    pub audit_interval: Duration,
    pub peer_timeout: Duration,
    pub drill_interval: Option<Duration>,
    pub hooks: Hooks,
    pub web_listen: Option<SocketAddr>,
    pub retention: Rules,
    pub hosting_path: String,
    pub delete_delay: Duration,
    pub grace_period: Duration,
    /// The lines that decide how a backup is coded and kept, which `recover` brings back.
    pub portable: String,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: None,
            announce: Vec::new(),
            relay: true,
            relay_limit: RateLimit::default(),
            mdns: true,
            upnp: true,
            upload_limit: RateLimit::default(),
            download_limit: RateLimit::default(),
            interval: Some(HOUR),
            after_change: Some(Duration::from_secs(30)),
            cache_size: 1 << 30,
            checkpoint_size: 512 << 20,
            k: None,
            thresholds: Thresholds::default(),
            policy: Policy::default(),
            placement: Placement::default(),
            window: 7 * 24 * HOUR,
            probe_interval: Duration::from_secs(60),
            audit_interval: 6 * HOUR,
            peer_timeout: 7 * 24 * HOUR,
            drill_interval: Some(7 * 24 * HOUR),
            hooks: Hooks { timeout: HOUR, stale_after: 3 * 24 * HOUR, ..Hooks::default() },
            web_listen: Some((Ipv4Addr::LOCALHOST, 0).into()),
            retention: Rules::default(),
            hosting_path: "store".into(),
            delete_delay: 14 * 24 * HOUR,
            grace_period: 14 * 24 * HOUR,
            portable: String::new(),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Hooks {
    pub before_backup: Option<String>,
    pub after_backup: Option<String>,
    pub on_alert: Option<String>,
    pub webhook: Option<String>,
    pub timeout: Duration,
    pub stale_after: Duration,
}

/// Bytes a second, which may depend on the time of day.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct RateLimit {
    /// From one minute of the day until another. The first that applies wins.
    periods: Vec<(u16, u16, Option<f64>)>,
    otherwise: Option<f64>,
}

impl RateLimit {
    pub fn at(&self, unix_seconds: i64) -> Option<f64> {
        if self.periods.is_empty() {
            return self.otherwise;
        }
        let time = jiff::tz::TimeZone::system()
            .to_datetime(jiff::Timestamp::from_second(unix_seconds).unwrap_or_default());
        self.at_minute(time.hour() as u16 * 60 + time.minute() as u16)
    }

    fn at_minute(&self, minute: u16) -> Option<f64> {
        let applies = |from: u16, to: u16| {
            if from < to { (from..to).contains(&minute) } else { !(to..from).contains(&minute) }
        };
        self.periods
            .iter()
            .find(|(from, to, _)| applies(*from, *to))
            .map_or(self.otherwise, |(.., rate)| *rate)
    }
}

impl Settings {
    /// More seconds between two probes mean that this machine was suspended, which says nothing of a friend.
    pub fn longest_step(&self) -> f64 {
        2.0 * self.probe_interval.as_secs_f64() + 120.0
    }

    pub fn load(disk: &dyn Disk, path: &Path) -> Result<Self, SettingsError> {
        let in_file = |error: SettingsError| error.in_file(path);
        let bytes = optional(disk.read(path, MAX_LENGTH))
            .map_err(|error| SettingsError::whole(error.to_string()))?;
        Self::parse(&bytes.unwrap_or_default()).map_err(in_file)
    }

    pub fn listen_addresses(&self, port: u16) -> Vec<Multiaddr> {
        let on = |host: &str| [format!("{host}/udp/{port}/quic-v1"), format!("{host}/tcp/{port}")];
        let everywhere = || {
            ["/ip4/0.0.0.0", "/ip6/::"]
                .into_iter()
                .flat_map(on)
                .filter_map(|text| text.parse().ok())
                .collect()
        };
        self.listen.clone().unwrap_or_else(everywhere)
    }
}
