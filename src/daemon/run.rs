//! Running a node: as the daemon, or for the length of one command when no daemon runs.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use tokio::sync::mpsc;
use tokio::time::sleep;

use super::control::{self, Server};
use super::lock::{self, Lock};
use super::{Failure, Node, api::Request};
use crate::format::code::Contact;
use crate::format::escape::shown_path;
use crate::net::handle::{Event, Net, Options};
use crate::net::{addresses, limit::Pacer};
use crate::owner::progress::{Progress, Reading};
use crate::store::home::{Home, Me, Paths};
use crate::store::{env::Env, saved, settings::Settings, stats::StatsDb};
use crate::sys;

const RETRY: Duration = Duration::from_millis(20);

/// A node that has its home to itself.
pub struct Running {
    pub node: Arc<Node>,
    net: Net,
    events: Option<mpsc::Receiver<Event>>,
    server: Server,
    _work: Lock,
}

impl Running {
    async fn start(paths: &Paths, work: Lock, is_daemon: bool) -> Result<Self, Failure> {
        let env = Env::real();
        let (me, settings) = (Me::load(&env, paths)?, Settings::load(&*env.disk, &paths.config)?);
        sys::make_private(&paths.keys())?;
        let (keypair, home) = (me.keypair.clone(), Home::open(env, paths.clone(), me, settings)?);
        let (net, events) = Net::start(keypair, net_options(&home, is_daemon)).await?;
        let node =
            Node::assemble(home, Arc::new(net.clone()), StatsDb::open(&paths.sled()), is_daemon)?;
        Ok(Self { node, net, events: Some(events), server: Server::bind(paths)?, _work: work })
    }

    /// Runs the node and its socket until `until` ends.
    async fn during<T>(mut self, until: impl Future<Output = T>) -> Result<T, Failure> {
        let (node, net) = (self.node.clone(), self.net.clone());
        let mut running = tokio::task::JoinSet::new();
        running.extend(self.events.take().map(|events| node.clone().run(events)));
        running.spawn(keep_current(node.clone(), net));
        if node.is_daemon {
            running.spawn(node.clone().keep_alerting());
            running.spawn(node.owner.clone().keep_drilled());
            running.spawn(node.owner.clone().watch_folders());
        }
        let failed = || {
            Failure::new(
                "an internal error has stopped p2pbackup; nothing is lost, so start it again and please report this",
            )
        };
        let result = tokio::select! {
            result = until => result,
            () = self.server.serve(&node) => return Err(failed()),
            _ = running.join_next() => return Err(failed()),
        };
        if !node.is_daemon {
            tokio::select! {
                () = self.server.drain() => {}
                _ = running.join_next() => return Err(failed()),
            }
        }
        running.shutdown().await;
        node.owner.close().await;
        Ok(result)
    }
}

/// Peers to ask where friends are, kept for a start on a network where none can be found.
#[derive(Default, PartialEq, serde::Serialize, serde::Deserialize)]
struct Neighbours {
    neighbours: Vec<Contact>,
}

fn neighbours_path(home: &Home) -> std::path::PathBuf {
    home.paths.state().join("neighbours.json")
}

fn net_options(home: &Arc<Home>, is_daemon: bool) -> Options {
    let (settings, relay) = (home.settings(), home.clone());
    let listen = settings.listen_addresses(home.me.port);
    let neighbours = saved::load::<Neighbours>(&*home.env.disk, &neighbours_path(home))
        .ok()
        .flatten()
        .unwrap_or_default()
        .neighbours;
    if !is_daemon {
        return Options {
            advertise: [settings.announce.clone(), addresses::expected(&listen)].concat(),
            neighbours,
            ..Options::default()
        };
    }
    let relay_pacer = settings
        .relay
        .then(|| Arc::new(Pacer::new(move || relay.settings().relay_limit.at(relay.env.now()))));
    Options {
        listen,
        advertise: Vec::new(),
        insist: settings.listen.is_some(),
        announce: settings.announce.clone(),
        neighbours,
        relay_pacer,
        mdns: settings.mdns,
        upnp: settings.upnp,
    }
}

/// Follows edits of the settings, and tells the network who the friends are.
async fn keep_current(node: Arc<Node>, net: Net) {
    let (mut known, mut kept) = (None, Neighbours::default());
    loop {
        let book = node.home.friends.get();
        if known.replace(book.clone()).is_none_or(|old| !Arc::ptr_eq(&old, &book)) {
            net.set_friends(
                book.friends
                    .iter()
                    .filter(|friend| friend.disk.is_none())
                    .map(|friend| friend.contact.clone())
                    .collect(),
            )
            .await;
        }
        tokio::select! {
            () = sleep(Duration::from_secs(2)) => {
                let _ = node.reload_settings().await;
                let now = Neighbours { neighbours: net.neighbours() };
                if now != kept && node.is_daemon {
                    let home = node.home.clone();
                    kept = node.home.env.work(move || (saved::save(&*home.env.disk, &neighbours_path(&home), &now), now).1).await;
                }
                if node.owner.is_at_rest() {
                    sys::release_memory();
                }
            }
            () = node.home.friends.changed(&book) => {}
        }
    }
}

/// Files that root made in a user's home would lock that user's daemon out.
fn check_user(paths: &Paths) -> Result<(), Failure> {
    match sys::owner_of(&paths.keys()) {
        Some(owner) if owner != sys::user_id() => Err(Failure::new(format!(
            "{} belongs to another user; run this as that user, or start their daemon first",
            shown_path(&paths.home)
        ))),
        _ => Ok(()),
    }
}

/// A second daemon is refused. A command that is working in the home is waited for.
pub async fn lock_for_daemon(paths: &Paths) -> Result<(Lock, Lock), Failure> {
    check_user(paths)?;
    let running = || {
        Failure::new(format!(
            "a daemon is already running for {}; stop it first, or use another `--home`",
            shown_path(&paths.home)
        ))
    };
    let mut daemon = lock::as_daemon(paths)?;
    // One that was killed a moment ago has its lock until its last thread has ended.
    for _ in 0..50 {
        if daemon.is_none() {
            sleep(RETRY).await;
            daemon = lock::as_daemon(paths)?;
        }
    }
    let daemon = daemon.ok_or_else(running)?;
    for attempt in 0.. {
        if let Some(work) = lock::to_work(paths)? {
            return Ok((daemon, work));
        }
        if attempt == 100 {
            tracing::info!("waiting for another p2pbackup command in this home to finish");
        }
        sleep(RETRY).await;
    }
    Err(running())
}

/// Runs until it is told to stop. `ready` runs once friends and commands can reach the node.
pub async fn daemon(
    paths: &Paths,
    locks: (Lock, Lock),
    ready: impl AsyncFnOnce(Arc<Node>) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let stop = sys::stop_signal()?;
    sys::raise_file_limit();
    let running = Running::start(paths, locks.1, true).await?;
    let node = running.node.clone();
    let until_stopped = async {
        ready(node).await?;
        stop.await;
        Ok(())
    };
    running.during(until_stopped).await?
}

/// Has the daemon do it, or another command that is working in the home, or else does it here.
pub async fn command(
    paths: &Paths,
    request: Request,
    mut show: impl FnMut(Reading),
) -> Result<Value, Failure> {
    loop {
        if let Some(result) = control::ask(paths, &request, &mut show).await {
            return result;
        }
        Me::load(&Env::real(), paths)?;
        check_user(paths)?;
        if let Some(work) = lock::to_work(paths)? {
            return alone(paths, work, request, show).await;
        }
        sleep(RETRY).await;
    }
}

pub(super) async fn alone(
    paths: &Paths,
    work: Lock,
    request: Request,
    show: impl FnMut(Reading),
) -> Result<Value, Failure> {
    sys::raise_file_limit();
    let running = Running::start(paths, work, false).await?;
    let (node, progress) = (running.node.clone(), Progress::default());
    running.during(control::watched(&progress, node.handle(request, &progress), show)).await?
}
