//! Running a node: as the daemon, or for the length of one command when no daemon runs.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::api::Request;
use super::control::{self, Server};
use super::lock::{self, Lock};
use super::{Failure, FailureKind, Node, hints, renewal};
use crate::format::escape::shown_path;
use crate::net::handle::{Event, Net, Options};
use crate::net::limit::Pacer;
use crate::net::{StockNodes, addresses, check_hosts};
use crate::owner::progress::{Progress, Reading};
use crate::store::env::Env;
use crate::store::home::{Home, Me, Paths};
use crate::store::settings::Settings;
use crate::store::stats::StatsDb;
use crate::store::succession;
use crate::sys;

/// The pause between two tries at a lock.
const RETRY: Duration = Duration::from_millis(20);
/// A daemon that was killed a moment ago keeps its lock until its last thread has ended.
const TRIES_AT_DAEMON_LOCK: usize = 50;
/// After this many tries the user is told what the daemon is waiting for.
const TRIES_BEFORE_NOTICE: u64 = 100;

const CANCEL_WAIT: Duration = Duration::from_secs(2);
/// A stopping node waits this long for `after_backup`. systemd kills the service at 90 seconds.
const HOOK_WAIT: Duration = Duration::from_secs(80);

/// A daemon that has a new identity lets its answer get out before it restarts.
const RESTART_DELAY: Duration = Duration::from_millis(200);
/// On a metered connection the relay passes this many bytes a second: enough to punch a hole.
const METERED_RELAY_RATE: f64 = 10_000.0;

/// A node that has its home to itself.
struct Running {
    node: Arc<Node>,
    events: mpsc::Receiver<Event>,
    server: Server,
    _work: Lock,
}

impl Running {
    async fn start(paths: &Paths, work: Lock, is_daemon: bool) -> Result<Self, Failure> {
        let env = Env::real();
        succession::finish(&env, paths)?;
        let me = Me::load(&env, paths)?;
        let settings = Settings::load(&*env.disk, &paths.config)?;
        sys::make_private(&paths.keys())?;
        let keypair = me.keypair.clone();
        let home = Home::open(env, paths.clone(), me, settings)?;
        home.set_conditions(home.env.host.conditions().await);
        let (net, events) = Net::start(keypair, net_options(&home, is_daemon)).await?;
        let node = Node::assemble(home, Arc::new(net), StatsDb::open(&paths.sled()), is_daemon)?;
        sys::shield(&paths.state())?;
        // The store may be on a disk that is unplugged, and has only what is encrypted.
        let _ = sys::shield(&node.home.store_path());
        Ok(Self { node, events, server: Server::bind(paths)?, _work: work })
    }

    /// Runs the node and its control socket until `until` ends.
    async fn run_until<T>(mut self, until: impl Future<Output = T>) -> Result<T, Failure> {
        let node = self.node;
        let mut running = JoinSet::new();
        running.spawn(node.clone().run(self.events));
        let result = tokio::select! {
            result = until => result,
            () = self.server.serve(&node) => return Err(internal_error()),
            _ = running.join_next() => return Err(internal_error()),
        };
        // Other commands may have asked this one to work for them.
        if !node.is_daemon {
            tokio::select! {
                () = self.server.drain() => {}
                _ = running.join_next() => return Err(internal_error()),
            }
        }
        drop(self.server);
        node.stopping.cancel();
        running.shutdown().await;
        // A backup that has been cut short starts the hook that it owes before it lets go of this.
        let _ = timeout(CANCEL_WAIT, node.owner.state.locks().backup.lock()).await;
        node.owner.state.close().await;
        let _ = timeout(HOOK_WAIT, node.home.env.host.owed_hooks_ended()).await;
        Ok(result)
    }
}

fn internal_error() -> Failure {
    let message = "an internal error has stopped p2pbackup; \
                   nothing is lost, so start it again and please report this";
    Failure::of(FailureKind::Internal, message)
}

/// A lone command does not listen, but tells friends where the daemon will.
fn net_options(home: &Arc<Home>, is_daemon: bool) -> Options {
    let settings = home.settings();
    let listen = settings.listen_addresses(home.me.port);
    let hints = hints::load(home);
    let stock = StockNodes::of(&settings);
    if !is_daemon {
        let advertise = [settings.announce.clone(), addresses::expected(&listen)].concat();
        return Options { advertise, hints, stock, ..Options::default() };
    }
    let home = home.clone();
    let relay_limit = move || match home.spares_connection() {
        true => Some(METERED_RELAY_RATE),
        false => home.settings().relay_limit.at(home.env.now()),
    };
    Options {
        listen,
        advertise: Vec::new(),
        require_listen: settings.listen.is_some(),
        announce: settings.announce.clone(),
        hints,
        stock,
        relay_pacer: settings.relay.then(|| Arc::new(Pacer::new(relay_limit))),
        mdns: settings.mdns,
        maps_ports: settings.upnp,
    }
}

/// Files that root made in a user's home would lock that user's daemon out.
fn check_user(paths: &Paths) -> Result<(), Failure> {
    if !sys::is_anothers(&paths.keys()) {
        return Ok(());
    }
    let message = format!(
        "{} belongs to another user; run this as that user, or start their daemon first",
        shown_path(&paths.home)
    );
    Err(Failure::of(FailureKind::Conflict, message))
}

/// Returns the daemon lock and the work lock. A second daemon is refused, and a command that is
/// working in the home is waited for.
pub async fn lock_for_daemon(paths: &Paths) -> Result<(Lock, Lock), Failure> {
    check_user(paths)?;
    let daemon = daemon_lock(paths).await?;
    let mut tries = 0;
    loop {
        if let Some(work) = lock::to_work(paths)? {
            return Ok((daemon, work));
        }
        if tries == TRIES_BEFORE_NOTICE {
            tracing::info!("waiting for another p2pbackup command in this home to finish");
        }
        tries += 1;
        sleep(RETRY).await;
    }
}

async fn daemon_lock(paths: &Paths) -> Result<Lock, Failure> {
    for _ in 0..=TRIES_AT_DAEMON_LOCK {
        if let Some(lock) = lock::as_daemon(paths)? {
            return Ok(lock);
        }
        sleep(RETRY).await;
    }
    let message = format!(
        "a daemon is already running for {}; stop it first, or use another `--home`",
        shown_path(&paths.home)
    );
    Err(Failure::of(FailureKind::Conflict, message))
}

/// Runs until it is told to stop, or starts again if the program or the identity is replaced.
/// `ready` runs once friends and commands can reach the node.
pub async fn daemon(
    paths: &Paths,
    locks: (Lock, Lock),
    ready: impl AsyncFnOnce(Arc<Node>) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut stop = pin!(sys::stop_signal()?);
    sys::raise_file_limit();
    let running = Running::start(paths, locks.1, true).await?;
    let node = running.node.clone();
    let until_stopped = async {
        ready(node.clone()).await?;
        Ok::<_, Failure>(tokio::select! {
            () = &mut stop => None,
            successor = renewal::program_changed(paths) => successor,
            () = node.restart.cancelled() => {
                sleep(RESTART_DELAY).await;
                Some(std::env::current_exe()?)
            }
        })
    };
    let Some(program) = running.run_until(until_stopped).await?? else { return Ok(()) };
    // Owed hooks may have taken a while, and a new program would not know of a signal meanwhile.
    if stop.now_or_never().is_some() {
        return Ok(());
    }
    Err(renewal::become_program(&program, paths))
}

/// Fails as a daemon would that cannot read the home's keys or use its settings. It changes
/// nothing.
pub fn check(paths: &Paths) -> Result<(), Failure> {
    let env = Env::real();
    Me::load(&env, paths)?;
    let settings = Settings::load(&*env.disk, &paths.config)?;
    Ok(check_hosts(&settings.listen.unwrap_or_default())?)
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
            return without_daemon(paths, work, request, show).await;
        }
        sleep(RETRY).await;
    }
}

/// Runs a node for the length of one request.
pub(super) async fn without_daemon(
    paths: &Paths,
    work: Lock,
    request: Request,
    show: impl FnMut(Reading),
) -> Result<Value, Failure> {
    sys::raise_file_limit();
    let running = Running::start(paths, work, false).await?;
    let node = running.node.clone();
    let progress = Progress::default();
    running
        .run_until(control::with_progress(&progress, node.handle(request, &progress), show))
        .await?
}
