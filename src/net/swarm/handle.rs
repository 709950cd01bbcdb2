//! How the rest of `net` talks to the Swarm's task.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use libp2p::{Multiaddr, PeerId};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use super::command::{Command, DialFailure, DialFrom, Purpose};
use super::shared::Shared;
use crate::format::code::Contact;
use crate::net::addresses::{ip, is_ipv4, is_loopback, is_quic};
use crate::net::error::NetError;
use crate::net::transport::Stream;

/// How often `wait_until` looks.
const POLL: Duration = Duration::from_millis(20);
/// How long a new listener may take to report its addresses.
const LISTEN_WAIT: Duration = Duration::from_secs(1);

/// One lock for each peer, which lives only as long as some caller holds it or waits for it.
#[derive(Default)]
pub struct PeerLocks<T>(Mutex<HashMap<PeerId, Weak<tokio::sync::Mutex<T>>>>);

impl<T: Default> PeerLocks<T> {
    pub fn of(&self, peer: PeerId) -> Arc<tokio::sync::Mutex<T>> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(&peer).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(peer, Arc::downgrade(&lock));
        lock
    }
}

#[derive(Clone)]
pub struct SwarmHandle {
    commands: mpsc::Sender<Command>,
    pub shared: Arc<Mutex<Shared>>,
    /// Held while a relay is dialled, since only one connection to it can use our listening port.
    pub relay_locks: Arc<PeerLocks<()>>,
}

impl SwarmHandle {
    pub(super) fn new(commands: mpsc::Sender<Command>, shared: Arc<Mutex<Shared>>) -> Self {
        Self { commands, shared, relay_locks: Arc::default() }
    }

    pub async fn send(&self, command: Command) {
        let _ = self.commands.send(command).await;
    }

    /// Drops the command if the queue is full.
    pub fn try_send(&self, command: Command) {
        let _ = self.commands.try_send(command);
    }

    /// Sends a command and waits for its reply. Returns `None` if that is dropped.
    pub async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        self.send(command(reply)).await;
        answer.await.ok()
    }

    /// Makes a new connection to `peer`, at whichever of the addresses answers first.
    pub async fn dial(
        &self,
        peer: PeerId,
        addresses: Vec<Multiaddr>,
        from: DialFrom,
    ) -> Result<(), DialFailure> {
        let outcome = self.ask(|reply| Command::Dial { peer, addresses, from, reply }).await;
        outcome.unwrap_or_else(|| Err(DialFailure::because("the network is shutting down")))
    }

    /// Opens a stream on an existing connection. Returns `None` if there is no connection.
    ///
    /// A peer that says nothing at all on any connection counts as gone. Dialling it again would
    /// take as long again, and the caller would show it as online meanwhile.
    pub async fn open(&self, peer: PeerId, purpose: Purpose) -> Option<Result<Stream, NetError>> {
        let silence = async {
            loop {
                let since = Instant::now();
                let patience = self.shared.lock().pulses.answer_time(peer);
                sleep(patience).await;
                if !self.shared.lock().pulses.has_heard(peer, since) {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            opened = self.ask(|reply| Command::Open { peer, purpose, reply }) => {
                Some(opened?.map(|stream| Box::new(stream) as Stream))
            }
            () = silence => Some(Err(NetError::Unreachable("no answer".into()))),
        }
    }

    /// Starts a lookup. The result is told of each answer, and closes when there will be no more.
    pub async fn look_up(&self, sought: Contact) -> mpsc::Receiver<()> {
        let (news, answers) = mpsc::channel(1);
        self.send(Command::LookUp { sought, news }).await;
        answers
    }

    /// Sees to it that we have a listening port from which to dial each of these addresses.
    pub async fn listen_to_punch(&self, addresses: &[Multiaddr]) {
        let own_ip = |address: &Multiaddr| -> Option<IpAddr> {
            Some(match ip(address)? {
                loopback if loopback.is_loopback() => loopback,
                IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
                IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            })
        };
        for ip in addresses.iter().filter_map(own_ip).collect::<BTreeSet<_>>() {
            self.send(Command::ListenToPunch(ip)).await;
        }
        let kind = |address: &Multiaddr| (is_ipv4(address), is_loopback(address), is_quic(address));
        let is_ready = |shared: &Shared| {
            let has_port = |to| shared.listening.iter().any(|own| kind(own) == kind(to));
            addresses.iter().filter(|to| is_ipv4(to)).all(has_port)
        };
        self.wait_until(LISTEN_WAIT, is_ready).await;
    }

    /// Returns whether the condition has come to hold within `patience`.
    pub async fn wait_until(&self, patience: Duration, holds: impl Fn(&Shared) -> bool) -> bool {
        let deadline = Instant::now() + patience;
        loop {
            let has_come = holds(&self.shared.lock());
            if has_come || Instant::now() >= deadline {
                return has_come;
            }
            sleep(POLL).await;
        }
    }
}
