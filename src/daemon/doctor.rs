//! The `doctor` command, which finds what is wrong with this node's surroundings and says what to
//! change.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::reach::INSTEAD_OF_A_HOLE;
use super::{Failure, Node};
use crate::format::escape::shown_path;
use crate::net::addresses::{self, is_public, is_quic, is_relayed, is_way_in};
use crate::net::handle::quic_problem;
use crate::net::{Reachability, Route};
use crate::owner::progress::Progress;
use crate::owner::status::{PeerStatus, Status};
use crate::store::folders::Folder;
use crate::store::settings::SettingsError;
use crate::sys;
use crate::words::{count, size, span};

/// A clock that is further off gets a warning, because invites expire by the date and people read
/// the dates of snapshots.
const CLOCK_TOLERANCE_SECONDS: u64 = 600;
/// Less free space than this gets a warning.
const LOW_SPACE_BYTES: u64 = 500_000_000;

/// The answer to `doctor`.
#[derive(Serialize, Deserialize)]
pub struct DoctorReport {
    pub checks: Vec<Check>,
}

impl DoctorReport {
    /// Makes the report for a node that cannot even start.
    pub fn of_failure(failure: &Failure) -> Self {
        let name = if failure.is_usage { "settings" } else { "home" };
        Self { checks: vec![Check::problem(name, &failure.message)] }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Ok,
    Warning,
    /// This makes `doctor` exit with a failure.
    Problem,
}

/// One thing that was tested, and what was found.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub result: Outcome,
    pub detail: String,
    /// What the user should do about it.
    pub advice: Option<String>,
}

impl Check {
    fn new(name: &str, result: Outcome, detail: impl ToString) -> Self {
        Self { name: name.into(), result, detail: detail.to_string(), advice: None }
    }

    fn ok(name: &str, detail: impl ToString) -> Self {
        Self::new(name, Outcome::Ok, detail)
    }

    fn warning(name: &str, detail: impl ToString) -> Self {
        Self::new(name, Outcome::Warning, detail)
    }

    fn problem(name: &str, detail: impl ToString) -> Self {
        Self::new(name, Outcome::Problem, detail)
    }

    fn advise(self, advice: impl Into<String>) -> Self {
        Self { advice: Some(advice.into()), ..self }
    }
}

/// Names what this system cannot do. Neither is a problem, since the rest works without it.
fn check_system() -> impl Iterator<Item = Check> {
    let quic = quic_problem().map(|error| {
        Check::warning("QUIC", format!("this system cannot do it ({error}), so only TCP is used"))
            .advise("holes are harder to punch without it, so forward a TCP port if you can")
    });
    let no_mount = "only on Linux; here, `p2pbackup restore` and the dashboard get files back";
    quic.into_iter().chain((!sys::CAN_MOUNT).then(|| Check::ok("mount", no_mount)))
}

impl Node {
    /// Calls every friend, and then runs all checks. `settings_error` says why `config.toml` is not
    /// in force, if it is not.
    pub(super) async fn doctor(
        &self,
        settings_error: Option<SettingsError>,
        progress: &Progress,
    ) -> DoctorReport {
        progress.begin("Calling friends", 0);
        self.owner.state.sync_all().await;
        progress.begin("Testing the way in", 0);
        let report = self.transport.test_reachability().await;
        let status = self.status().await;
        let mut checks = vec![
            match settings_error {
                Some(error) => Check::problem("settings", error),
                None => self.check_settings(&status),
            },
            self.check_daemon(),
            self.check_reachability(&report, &status),
            check_clock(&status),
            self.check_free_space("disk", &self.home.paths.home),
            self.check_store().await,
        ];
        checks.extend(check_system());
        if self.is_daemon {
            let advice = "check the connection, and `relays` and `bootstrap` in config.toml";
            let check = |problem| Check::warning("stock nodes", problem).advise(advice);
            checks.extend(report.stock_problems.iter().map(check));
        }
        checks.extend(self.hook_warnings().iter().map(|it| Check::warning("alerts", it)));
        for folder in &self.home.folders.get().folders {
            checks.push(self.check_folder(folder).await);
        }
        let probed = status.peers.iter().filter(|peer| !peer.dormant);
        checks.extend(probed.map(|peer| check_holder(peer, &report)));
        if status.peers.is_empty() {
            let advice = "pair with one: `p2pbackup invite` makes a code";
            checks.push(Check::warning("friends", "none yet").advise(advice));
        }
        DoctorReport { checks }
    }

    fn check_settings(&self, status: &Status) -> Check {
        let friends = status.peers.iter().filter(|peer| !peer.kind().stores_whole_packs()).count();
        if let Some(slip) = self.home.settings().slips.first() {
            return Check::warning("settings", slip.clone());
        }
        match self.home.settings().k {
            Some(k) if usize::from(k) > friends => {
                let detail = format!(
                    "k is {k}, but you have {}, so nothing sent to them could be restored",
                    count(friends, "friend")
                );
                Check::warning("settings", detail).advise("set `k = \"auto\"` under [redundancy]")
            }
            _ => Check::ok("settings", shown_path(&self.home.paths.config)),
        }
    }

    fn check_daemon(&self) -> Check {
        if self.is_daemon {
            return Check::ok("daemon", "running");
        }
        Check::warning("daemon", "not running").advise(
            "start `p2pbackup daemon`; without it nothing is backed up by itself, and friends \
             cannot reach you",
        )
    }

    fn check_reachability(&self, report: &Reachability, status: &Status) -> Check {
        const NAME: &str = "reachability";
        let own = self.transport.addresses();
        if own.is_empty() {
            return Check::problem(NAME, "this node listens nowhere")
                .advise("correct `listen` in config.toml");
        }
        if own.iter().all(addresses::is_loopback) {
            return Check::warning(NAME, "only this computer can reach this node")
                .advise("check the network, and `listen` in config.toml");
        }
        if !self.is_daemon {
            return Check::warning(NAME, "not tested")
                .advise("start the daemon, and run this again");
        }
        let direct = own.iter().filter(|address| is_public(address) && !is_relayed(address));
        let direct = direct.min_by_key(|address| (!is_way_in(address), is_quic(address)));
        match (&report.test, direct) {
            (Some(Some(address)), _) if is_way_in(address) => {
                Check::ok(NAME, format!("friends reach you directly, at {address}"))
            }
            (None, Some(address)) if report.is_mapped => Check::ok(
                NAME,
                format!(
                    "the router says that it forwards {address}; no friend is there to test it"
                ),
            ),
            _ if report.has_own_relay => Check::ok(
                NAME,
                "behind a router: friends reach you by hole punching, or else through a friend's \
                 relay",
            ),
            _ if report.has_stock_relay => Check::ok(
                NAME,
                "behind a router: friends reach you by a stock relay, if a hole can be punched",
            ),
            (Some(Some(address)), _) => {
                let detail = format!("only friends with IPv6 reach you, at {address}");
                Check::warning(NAME, detail).advise(self.ways_to_open())
            }
            (None, Some(address)) => Check::ok(
                NAME,
                format!("you have a public address, {address}, which no friend is there to test"),
            ),
            (Some(None), Some(address)) => {
                let detail = format!("a friend could not reach {address}");
                Check::warning(NAME, detail).advise(self.ways_to_open())
            }
            (_, None) => {
                let has_friend_online = status.peers.iter().any(|peer| peer.online);
                let result = if has_friend_online { Outcome::Warning } else { Outcome::Problem };
                let detail = format!(
                    "behind a router with no way in ({}), so only friends on this network, or who \
                     are reachable themselves, can be paired with",
                    self.mapping_in_words(report)
                );
                Check::new(NAME, result, detail).advise(self.ways_to_open())
            }
        }
    }

    fn check_free_space(&self, name: &str, path: &Path) -> Check {
        let free = match self.home.env.disk.free_space(path) {
            Ok(free) => free,
            Err(error) => return Check::problem(name, error),
        };
        let detail = format!("{} free at {}", size(free), shown_path(path));
        if free < LOW_SPACE_BYTES {
            Check::warning(name, detail).advise("free some space there")
        } else {
            Check::ok(name, detail)
        }
    }

    async fn check_store(&self) -> Check {
        let store = &self.holder.handler.store;
        if let Err(error) = store.check() {
            return Check::problem("store", error);
        }
        match self.full_warning().await {
            Some(warning) => Check::warning("store", warning),
            None => self.check_free_space("store", &store.root()),
        }
    }

    async fn check_folder(&self, folder: &Folder) -> Check {
        let name = format!("folder {}", folder.name);
        let sources = self.home.env.sources.clone();
        let path = folder.path.clone();
        match self.home.env.work(move || sources.folder(&path)?.list(b"")).await {
            Ok(_) => Check::ok(&name, "readable"),
            Err(error) => Check::problem(&name, format!("{}: {error}", shown_path(&folder.path)))
                .advise("if it is on a disk, mount that"),
        }
    }
}

/// Compares our clock with the median of the friends' clocks.
fn check_clock(status: &Status) -> Check {
    let mut leads: Vec<i64> =
        status.peers.iter().filter_map(|peer| peer.clock_ahead_seconds).collect();
    leads.sort_unstable();
    let Some(&lead) = leads.get(leads.len() / 2) else {
        return Check::ok("clock", "no friend is online to compare with");
    };
    if lead.unsigned_abs() <= CLOCK_TOLERANCE_SECONDS {
        return Check::ok("clock", "agrees with your friends'");
    }
    let direction = if lead > 0 { "behind" } else { "ahead of" };
    let detail = format!("{} {direction} your friends'", span(lead.unsigned_abs() as f64));
    Check::warning("clock", detail)
        .advise("switch on network time; no data is at risk, but snapshots get wrong dates")
}

fn check_holder(peer: &PeerStatus, report: &Reachability) -> Check {
    let name = format!("friend {}", peer.name);
    let problem = peer.problem.as_deref().unwrap_or_default();
    if !peer.online {
        let advice = if peer.kind().is_available_on_demand() {
            "plug it in now and then, to bring it up to date"
        } else if report.unpunched.iter().any(|it| it.peer_id_text() == peer.peer_id) {
            INSTEAD_OF_A_HOLE
        } else {
            "if their computer is on, ask them to run `p2pbackup doctor`"
        };
        return Check::warning(&name, problem).advise(advice);
    }
    if !problem.is_empty() {
        return Check::warning(&name, format!("online, but {problem}"))
            .advise("ask them to run `p2pbackup doctor`");
    }
    match peer.connection {
        Some(Route::Relay) => {
            let detail = "online, through a relay, since hole punching has not worked";
            Check::warning(&name, detail).advise(
                "it works, but uses the relay's line; UPnP or a forwarded port on either side \
                 would make it direct",
            )
        }
        Some(Route::Tcp) => Check::ok(&name, "online, directly over TCP"),
        Some(Route::Quic) => Check::ok(&name, "online, directly over QUIC"),
        None => Check::ok(&name, "online"),
    }
}
