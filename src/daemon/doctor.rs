//! `doctor`: what is wrong with this node's surroundings, and what to change.

use serde::{Deserialize, Serialize};

use super::{Failure, Node};
use crate::format::escape::shown_path;
use crate::net::Route;
use crate::net::addresses::{self, is_public, is_relayed};
use crate::owner::progress::Progress;
use crate::owner::status::{PeerStatus, Status};
use crate::store::settings::SettingsError;
use crate::words::{count, size, span};

/// Invites expire by the date, and people read it on snapshots.
const CLOCK_TOLERANCE: u64 = 600;
const LOW_SPACE: u64 = 500_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Ok,
    Warning,
    Problem,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub result: Outcome,
    pub detail: String,
    pub advice: Option<String>,
}

#[derive(Deserialize)]
pub struct Examination {
    pub checks: Vec<Check>,
}

fn check(name: &str, result: Outcome, detail: impl Into<String>, advice: &str) -> Check {
    Check {
        name: name.into(),
        result,
        detail: detail.into(),
        advice: Some(advice.to_owned()).filter(|_| result != Outcome::Ok && !advice.is_empty()),
    }
}

impl Check {
    /// For a node that cannot even start.
    pub fn of_failure(failure: &Failure) -> Self {
        check(
            if failure.is_usage { "settings" } else { "home" },
            Outcome::Problem,
            &failure.message,
            "",
        )
    }
}

impl Node {
    pub(super) async fn doctor(
        &self,
        settings_error: Option<SettingsError>,
        progress: &Progress,
    ) -> Vec<Check> {
        progress.begin("Calling friends", 0);
        self.owner.call_all().await;
        let status = self.status().await;
        let mut checks = vec![
            settings_error.map_or_else(
                || self.settings(&status),
                |error| check("settings", Outcome::Problem, error.to_string(), ""),
            ),
            match self.is_daemon {
                true => check("daemon", Outcome::Ok, "running", ""),
                false => check(
                    "daemon",
                    Outcome::Warning,
                    "not running",
                    "start `p2pbackup daemon`; without it nothing is backed up by itself, and friends cannot reach you",
                ),
            },
            self.reachability(&status),
            clock(&status),
        ];
        for (name, path) in [
            ("disk", self.home.paths.home.clone()),
            ("store", self.holder.handler.store.root.clone()),
        ] {
            let free = if name == "store" { self.holder.handler.store.check() } else { Ok(()) }
                .and_then(|()| self.home.env.disk.free_space(&path));
            checks.push(match free {
                Ok(free) => check(
                    name,
                    if free < LOW_SPACE { Outcome::Warning } else { Outcome::Ok },
                    format!("{} free at {}", size(free), shown_path(&path)),
                    "free some space there",
                ),
                Err(error) => check(name, Outcome::Problem, error.to_string(), ""),
            });
        }
        for folder in &self.home.folders.get().folders {
            let name = format!("folder {}", folder.name);
            checks.push(
                match self.home.env.sources.folder(&folder.path).and_then(|source| source.list(b""))
                {
                    Ok(_) => check(&name, Outcome::Ok, "readable", ""),
                    Err(error) => check(
                        &name,
                        Outcome::Problem,
                        format!("{}: {error}", shown_path(&folder.path)),
                        "if it is on a disk, mount that",
                    ),
                },
            );
        }
        checks.extend(status.peers.iter().filter(|peer| !peer.dormant).map(friend));
        checks.extend(status.peers.is_empty().then(|| {
            check(
                "friends",
                Outcome::Warning,
                "none yet",
                "pair with one: `p2pbackup invite` makes a code",
            )
        }));
        checks
    }

    fn settings(&self, status: &Status) -> Check {
        let (settings, friends) =
            (self.home.settings(), status.peers.iter().filter(|peer| peer.disk.is_none()).count());
        match settings.k {
            Some(k) if usize::from(k) > friends => check(
                "settings",
                Outcome::Warning,
                format!(
                    "k is {k}, but you have {}, so nothing sent to them could be restored",
                    count(friends, "friend")
                ),
                "set `k = \"auto\"` under [redundancy]",
            ),
            _ => check("settings", Outcome::Ok, shown_path(&self.home.paths.config), ""),
        }
    }

    fn reachability(&self, status: &Status) -> Check {
        let (own, report, settings) =
            (self.transport.addresses(), self.transport.reachability(), self.home.settings());
        let port = own
            .iter()
            .filter(|address| !is_relayed(address))
            .find_map(addresses::socket)
            .map_or(self.home.me.port, |socket| socket.port());
        let upnp = if settings.upnp {
            report.upnp.unwrap_or("the router has not answered UPnP")
        } else {
            "`upnp` is off"
        };
        let fix = format!(
            "switch on UPnP in your router, or forward TCP and UDP port {port} to this computer, or pair with a friend who is reachable, who will then relay for you"
        );
        let direct = own.iter().find(|address| is_public(address) && !is_relayed(address));
        let (result, detail, advice) = match (direct, report.is_public) {
            _ if own.is_empty() => {
                (Outcome::Problem, "this node listens nowhere".into(), "correct `listen` in config.toml")
            }
            _ if own.iter().all(addresses::is_loopback) => (
                Outcome::Warning,
                "only this computer can reach this node".into(),
                "check the network, and `listen` in config.toml",
            ),
            _ if !self.is_daemon => (Outcome::Warning, "not tested".into(), "start the daemon, and run this again"),
            (Some(address), Some(true)) => (Outcome::Ok, format!("friends reach you directly, at {address}"), ""),
            _ if own.iter().any(is_relayed) => (
                Outcome::Ok,
                "behind a router: friends reach you by hole punching, or else through a friend's relay".into(),
                "",
            ),
            (Some(address), None) => {
                (Outcome::Ok, format!("you have a public address, {address}, which no friend has tested yet"), "")
            }
            (Some(address), Some(false)) => (Outcome::Warning, format!("a friend could not reach {address}"), &fix[..]),
            (None, _) => {
                let result =
                    if status.peers.iter().any(|peer| peer.online) { Outcome::Warning } else { Outcome::Problem };
                (
                    result,
                    format!(
                        "behind a router with no way in ({upnp}), so only friends on this network, or who are reachable themselves, can be paired with"
                    ),
                    &fix[..],
                )
            }
        };
        check("reachability", result, detail, advice)
    }
}

fn clock(status: &Status) -> Check {
    let mut leads: Vec<i64> =
        status.peers.iter().filter_map(|peer| peer.clock_ahead_seconds).collect();
    leads.sort_unstable();
    match leads.get(leads.len() / 2) {
        Some(lead) if lead.unsigned_abs() > CLOCK_TOLERANCE => {
            let detail = format!(
                "{} {} your friends'",
                span(lead.unsigned_abs() as f64),
                if *lead > 0 { "behind" } else { "ahead of" }
            );
            check(
                "clock",
                Outcome::Warning,
                detail,
                "switch on network time; no data is at risk, but snapshots get wrong dates",
            )
        }
        Some(_) => check("clock", Outcome::Ok, "agrees with your friends'", ""),
        None => check("clock", Outcome::Ok, "no friend is online to compare with", ""),
    }
}

fn friend(peer: &PeerStatus) -> Check {
    let (name, problem) =
        (format!("friend {}", peer.name), peer.problem.clone().unwrap_or_default());
    match peer.connection {
        _ if !peer.online && peer.disk.is_some() => check(
            &name,
            Outcome::Warning,
            problem,
            "plug it in now and then, to bring it up to date",
        ),
        _ if !peer.online => check(
            &name,
            Outcome::Warning,
            problem,
            "if their computer is on, ask them to run `p2pbackup doctor`",
        ),
        _ if !problem.is_empty() => check(
            &name,
            Outcome::Warning,
            format!("online, but {problem}"),
            "ask them to run `p2pbackup doctor`",
        ),
        Some(Route::Relay) => check(
            &name,
            Outcome::Warning,
            "online, through a relay, since hole punching has not worked",
            "it works, but uses the relay's line; UPnP or a forwarded port on either side would make it direct",
        ),
        Some(route) => check(
            &name,
            Outcome::Ok,
            format!("online, directly over {}", if route == Route::Tcp { "TCP" } else { "QUIC" }),
            "",
        ),
        None => check(&name, Outcome::Ok, "online", ""),
    }
}
