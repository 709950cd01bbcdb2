//! The values of all settings, and their defaults.
//!
//! `config/config.example.toml` explains each setting to the user.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use libp2p::{Multiaddr, multiaddr::Protocol};

use super::rate_limit::RateLimit;
use crate::policy::{Thresholds, placement::Placement, retention::Rules, schedule::Policy};

const HOUR: Duration = Duration::from_secs(3600);
/// The name under which the libp2p project lists the entry points of the public network.
const BOOTSTRAP_NAME: &str = "bootstrap.libp2p.io";

#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// `None` means every interface, on the port that `init` picked.
    pub listen: Option<Vec<Multiaddr>>,
    /// Extra addresses to give to friends, such as that of a forwarded port.
    pub announce: Vec<Multiaddr>,
    /// Pass traffic on for friends who cannot be reached directly.
    pub relay: bool,
    pub relay_limit: RateLimit,
    /// Stock libp2p relays, through which to pair and to punch holes.
    pub relays: Vec<Multiaddr>,
    /// Find such relays, and friends who have moved, in the public libp2p network.
    pub public: bool,
    /// Where that network is entered.
    pub bootstrap: Vec<Multiaddr>,
    pub mdns: bool,
    /// Ask the router to forward our port, by UPnP, PCP or NAT-PMP.
    pub upnp: bool,
    pub upload_limit: RateLimit,
    pub download_limit: RateLimit,
    /// Neither send nor host while the system says that the connection is metered.
    pub pause_on_metered: bool,
    /// Put off what the user has not asked for while the battery is low.
    pub wait_on_low_battery: bool,
    /// The time between backups. `None` means that they run only on command.
    pub interval: Option<Duration>,
    /// How long a folder must be quiet before a change brings its backup forward.
    pub after_change: Option<Duration>,
    /// The bytes for packs that wait for an offline friend and could not be made again.
    pub cache_size: u64,
    /// A long backup publishes its first checkpoint after this many bytes.
    pub checkpoint_size: u64,
    /// How many fragments it takes to restore a pack. `None` chooses it to suit the friends.
    pub k: Option<u8>,
    /// What it takes for a backup to count as safe.
    pub thresholds: Thresholds,
    /// Which friend is uploaded to first.
    pub policy: Policy,
    /// Which friends get fragments.
    pub placement: Placement,
    /// Availability is measured over this long.
    pub window: Duration,
    pub probe_interval: Duration,
    pub audit_interval: Duration,
    /// A friend who is silent for this long, while we could have seen it, is replaced.
    pub peer_timeout: Duration,
    /// The time between restore drills. `None` means never.
    pub drill_interval: Option<Duration>,
    pub hooks: Hooks,
    /// The dashboard's address. `None` turns it off.
    pub web_listen: Option<SocketAddr>,
    pub retention: Rules,
    /// Where friends' fragments go. A relative path starts from the home.
    pub hosting_path: String,
    /// The most that all friends together may store here.
    pub hosting_cap: Option<u64>,
    /// The disk space that friends' data leaves free. `None` chooses it to suit the disk.
    pub keep_free: Option<u64>,
    /// How long a file is kept after its owner deletes it.
    pub delete_delay: Duration,
    /// How long a friend has to move its data after its quota is lowered or it is removed.
    pub grace_period: Duration,
    /// The user's `[redundancy]` and `[retention]` settings, as TOML. They go into the recovery
    /// record, so that `recover` brings them back.
    pub portable: String,
    /// A warning for each value that is valid, but can hardly be what the user meant.
    pub slips: Vec<String>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: None,
            announce: Vec::new(),
            relay: true,
            relay_limit: RateLimit::default(),
            relays: Vec::new(),
            public: false,
            bootstrap: vec![Protocol::Dnsaddr(BOOTSTRAP_NAME.into()).into()],
            mdns: true,
            upnp: true,
            upload_limit: RateLimit::default(),
            download_limit: RateLimit::default(),
            pause_on_metered: true,
            wait_on_low_battery: true,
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
            hooks: Hooks {
                desktop: true,
                timeout: HOUR,
                stale_after: 3 * 24 * HOUR,
                ..Hooks::default()
            },
            web_listen: Some((Ipv4Addr::LOCALHOST, 0).into()),
            retention: Rules::default(),
            hosting_path: "store".into(),
            hosting_cap: None,
            keep_free: None,
            delete_delay: 14 * 24 * HOUR,
            grace_period: 14 * 24 * HOUR,
            portable: String::new(),
            slips: Vec::new(),
        }
    }
}

/// The shell commands and the webhook that the user wants run around backups and on alerts.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Hooks {
    pub before_backup: Option<String>,
    pub after_backup: Option<String>,
    pub on_alert: Option<String>,
    /// The URL that alerts are posted to.
    pub webhook: Option<String>,
    /// Alerts are shown as notifications too.
    pub desktop: bool,
    /// A command is stopped after this long.
    pub timeout: Duration,
    /// A folder with no safe backup for this long raises an alert.
    pub stale_after: Duration,
}

impl Settings {
    /// The most seconds that can pass between two probes while this machine runs. A longer gap
    /// means that it was suspended, and must not count as a friend's absence.
    pub fn max_probe_gap(&self) -> f64 {
        2.0 * self.probe_interval.as_secs_f64() + 120.0
    }

    /// A friend who has been silent for no more seconds than this may still be on holiday: four
    /// weeks by default.
    pub fn longest_holiday(&self) -> f64 {
        4.0 * self.peer_timeout.as_secs_f64()
    }

    /// The seconds in which friends can be expected to have woken: a day by default.
    pub fn usual_sleep(&self) -> f64 {
        self.peer_timeout.as_secs_f64() / 7.0
    }

    /// The addresses in `listen`, or by default QUIC and TCP on `port` of every interface.
    pub fn listen_addresses(&self, port: u16) -> Vec<Multiaddr> {
        if let Some(addresses) = &self.listen {
            return addresses.clone();
        }
        ["/ip4/0.0.0.0", "/ip6/::"]
            .into_iter()
            .flat_map(|host| [format!("{host}/udp/{port}/quic-v1"), format!("{host}/tcp/{port}")])
            .filter_map(|text| text.parse().ok())
            .collect()
    }
}
