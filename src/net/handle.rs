//! The handle to the task that owns the Swarm. It is the [`Transport`] of a real node.
//!
//! At most one caller at a time connects to a given peer, and those who wait share its outcome.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use libp2p::{Multiaddr, PeerId, identity::ed25519};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::dial::{self, Dialer};
use super::swarm::{Command, DialFailure, Shared, Task};
use super::{NetError, Reachability, Route, Stream, Transport, addresses, ports};
use crate::format::{Installation, code::Contact};

pub use super::error::StartError;
pub use super::options::Options;
pub use super::ports::free_port;
pub use super::transport::Event;

/// The length of the queue of commands. Callers wait for room, so it only smooths bursts.
const COMMAND_QUEUE: usize = 256;
/// The length of the queue of events. While it is full, incoming streams are dropped.
const EVENT_QUEUE: usize = 512;
/// How many strangers are remembered as allowed to use our relay. The oldest are forgotten.
const MAX_RELAY_GUESTS: usize = 1024;
/// How long a dial waits for an address lookup. A later answer is kept for the next dial.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);

/// An attempt to connect that failed.
struct FailedDial {
    /// The addresses that the caller gave.
    addresses: Vec<Multiaddr>,
    error: NetError,
}

/// Held while a peer is dialled. If that fails, it keeps the failure for the callers in line.
type DialLock = tokio::sync::Mutex<Option<FailedDial>>;

/// A running network. The Swarm stops when the last clone of this is dropped.
#[derive(Clone)]
pub struct Net {
    commands: mpsc::Sender<Command>,
    shared: Arc<Mutex<Shared>>,
    /// Each lock lives only as long as some caller holds it or waits for it.
    dial_locks: Arc<Mutex<HashMap<PeerId, Weak<DialLock>>>>,
}

impl Net {
    /// Starts the Swarm's task. Returns once the node is listening.
    pub async fn start(
        keypair: ed25519::Keypair,
        mut options: Options,
    ) -> Result<(Self, mpsc::Receiver<Event>), StartError> {
        options.listen = ports::bindable(options.listen, options.require_listen)?;
        let (commands, command_receiver) = mpsc::channel(COMMAND_QUEUE);
        let (event_sender, events) = mpsc::channel(EVENT_QUEUE);
        let shared = Shared { own_addresses: options.advertise.clone(), ..Shared::default() };
        let shared = Arc::new(Mutex::new(shared));
        let task = Task::start(keypair.into(), options, event_sender, Arc::clone(&shared)).await?;
        tokio::spawn(task.run(command_receiver));
        Ok((Self { commands, shared, dial_locks: Arc::default() }, events))
    }

    /// Opens a stream on an existing connection. Returns `None` if there is no connection.
    async fn try_open(&self, peer: PeerId) -> Option<Result<Stream, NetError>> {
        let (reply, opened) = oneshot::channel();
        self.commands.send(Command::Open { peer, reply }).await.ok()?;
        Some(opened.await.ok()?.map(|stream| Box::new(stream) as Stream))
    }

    /// Tries the addresses that we know. If they fail, asks other peers for newer ones.
    async fn connect(&self, peer: PeerId, to: &Contact) -> Result<(), NetError> {
        let known = [self.discovered_except(peer, &to.addresses), to.addresses.clone()].concat();
        let Err(error) = dial::connect(self, peer, &known, &to.pass).await else { return Ok(()) };
        let (reply, answered) = oneshot::channel();
        let _ = self.commands.send(Command::LookUp { peer, reply }).await;
        let _ = tokio::time::timeout(LOOKUP_WAIT, answered).await;
        let new = self.discovered_except(peer, &known);
        if new.is_empty() {
            return Err(error);
        }
        dial::connect(self, peer, &new, &to.pass).await
    }

    /// The addresses that were discovered for a peer, other than those in `known`.
    fn discovered_except(&self, peer: PeerId, known: &[Multiaddr]) -> Vec<Multiaddr> {
        let shared = self.shared.lock();
        let discovered = shared.discovered.get(&peer).into_iter().flatten();
        discovered.filter(|address| !known.contains(address)).cloned().collect()
    }

    fn dial_lock(&self, peer: PeerId) -> Arc<DialLock> {
        let mut locks = self.dial_locks.lock();
        locks.retain(|_, lock| lock.strong_count() > 0);
        let lock = locks.get(&peer).and_then(Weak::upgrade).unwrap_or_default();
        locks.insert(peer, Arc::downgrade(&lock));
        lock
    }
}

#[async_trait::async_trait]
impl Dialer for Net {
    async fn dial(&self, peer: PeerId, addresses: Vec<Multiaddr>) -> Result<(), DialFailure> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.commands.send(Command::Dial { peer, addresses, reply }).await;
        outcome.await.unwrap_or_else(|_| Err(DialFailure::because("the network is shutting down")))
    }
}

#[async_trait::async_trait]
impl Transport for Net {
    /// Replaces the list of friends. They are exempt from the connection limits that strangers
    /// share, and may use our relay.
    async fn set_friends(&self, friends: Vec<Contact>) {
        let _ = self.commands.send(Command::SetFriends(friends)).await;
    }

    /// The peers in the Kademlia routing table, for the next run to start from.
    fn neighbours(&self) -> Vec<Contact> {
        let contact = |(peer, addresses): (&PeerId, &Vec<Multiaddr>)| {
            Some(Contact {
                installation: Installation::of(*peer)?,
                addresses: addresses.clone(),
                pass: Vec::new(),
            })
        };
        self.shared.lock().neighbours.iter().filter_map(contact).collect()
    }

    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        let Some(peer) = to.installation.peer_id() else {
            return Err(NetError::Unreachable("its key is not valid".into()));
        };
        if let Some(opened) = self.try_open(peer).await {
            return opened;
        }
        // A caller who waited for another's dial shares its outcome, unless it has other addresses.
        let lock = self.dial_lock(peer);
        let mut failure = lock.lock().await;
        if let Some(opened) = self.try_open(peer).await {
            return opened;
        }
        if failure.as_ref().is_none_or(|failed| failed.addresses != to.addresses) {
            let error = self.connect(peer, to).await.err();
            *failure = error.map(|error| FailedDial { addresses: to.addresses.clone(), error });
        }
        if let Some(opened) = self.try_open(peer).await {
            return opened;
        }
        Err(match &*failure {
            Some(failed) => failed.error.clone(),
            None => NetError::Broken("the connection closed at once".into()),
        })
    }

    fn reset(&self, peer: Installation) {
        if let Some(peer) = peer.peer_id() {
            let _ = self.commands.try_send(Command::Disconnect(peer));
        }
    }

    fn addresses(&self) -> Vec<Multiaddr> {
        addresses::worth_sharing(self.shared.lock().own_addresses.clone())
    }

    fn route(&self, peer: Installation) -> Option<Route> {
        self.shared.lock().routes.get(&peer.peer_id()?).copied()
    }

    fn is_on_lan(&self, peer: Installation) -> bool {
        peer.peer_id().is_some_and(|peer| self.shared.lock().on_lan.contains(&peer))
    }

    fn reachability(&self) -> Reachability {
        self.shared.lock().reachability.clone()
    }

    fn admit(&self, peer: Installation, pass: &[u8]) -> bool {
        let mut shared = self.shared.lock();
        let Some(peer) = peer.peer_id() else { return false };
        // The passes are compared as hashes, because those compare in constant time.
        let shown = blake3::hash(pass);
        let is_valid = !pass.is_empty()
            && shared.friends.values().any(|friend| blake3::hash(&friend.pass) == shown);
        if is_valid && !shared.relay_guests.contains(&peer) {
            shared.relay_guests.truncate(MAX_RELAY_GUESTS);
            shared.relay_guests.push_front(peer);
        }
        is_valid
    }

    fn could_reach(&self, to: &Contact) -> bool {
        to.addresses.iter().all(addresses::is_loopback) || addresses::is_connected()
    }
}
