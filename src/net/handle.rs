//! Starts the network's tasks, and is the [`Transport`] of a real node.
//!
//! At most one caller at a time connects to a given peer, and those who wait share its outcome.

use std::sync::Arc;
use std::time::Duration;

use libp2p::{Multiaddr, PeerId, identity::ed25519};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::addresses::{self, is_way_in};
use super::chore::chore;
use super::dial::{self, Call};
use super::mapping::Mapper;
use super::swarm::{Chores, Command, PeerLocks, Purpose, RelayKind, Shared, SwarmHandle, Task};
use super::{Hints, NetError, Reachability, Route, StockNodes, Stream, Transport, ports, relays};
use crate::format::pb::request::Ask;
use crate::format::{Identity, Installation, code::Contact};

pub use super::error::StartError;
pub use super::options::Options;
pub use super::ports::{free_port, quic_problem};
pub use super::transport::Event;

/// The length of the queue of events. While it is full, incoming streams are dropped.
const EVENT_QUEUE: usize = 512;
/// How long a dial waits for an address lookup. A later answer is kept for the next dial.
const LOOKUP_WAIT: Duration = Duration::from_secs(1);
/// The same in the public network, for a caller that may not dial again.
const PUBLIC_LOOKUP_WAIT: Duration = Duration::from_secs(30);
/// How long an invite waits for a router or a relay.
const WAY_IN_WAIT: Duration = Duration::from_secs(20);
/// A friend who can reach us does so well within this long.
const TEST_WAIT: Duration = Duration::from_secs(6);

/// An attempt to connect that failed.
struct FailedDial {
    /// The addresses that the caller gave.
    addresses: Vec<Multiaddr>,
    error: NetError,
}

/// A running network. It stops when this is dropped.
pub struct Net {
    pub(super) swarm: SwarmHandle,
    chores: Chores,
    is_daemon: bool,
    maps_ports: bool,
    /// Held while a peer is dialled. If that fails, it keeps the failure for the callers in line.
    dial_locks: PeerLocks<Option<FailedDial>>,
    _tasks: JoinSet<()>,
}

impl Net {
    /// Returns once the node is listening.
    pub async fn start(
        keypair: ed25519::Keypair,
        mut options: Options,
    ) -> Result<(Self, mpsc::Receiver<Event>), StartError> {
        options.listen = ports::bindable(options.listen, options.require_listen)?;
        let is_daemon = !options.listen.is_empty();
        let maps_ports = options.maps_ports;
        let (event_sender, events) = mpsc::channel(EVENT_QUEUE);
        let shared = Arc::new(Mutex::new(Shared::new(&options)));
        let (mapping, mapping_rounds) = chore();
        let (relays, relay_rounds) = chore();
        let (seeding, seeding_rounds) = chore();
        let chores = Chores { mapping, relays, seeding };
        let task = Task::start(keypair.clone(), options, event_sender, shared, chores.clone());
        let (swarm, running) = task.await?.with_handle();
        let mut tasks = JoinSet::new();
        tasks.spawn(running);
        tasks.spawn(relays::seed_public_network(swarm.clone(), seeding_rounds));
        if maps_ports {
            let nonce = blake3::derive_key("p2pbackup v2 pcp nonce", keypair.secret().as_ref());
            tasks.spawn(Mapper::new(swarm.clone(), nonce).run(mapping_rounds));
        }
        if is_daemon {
            tasks.spawn(relays::Keeper::new(swarm.clone()).run(relay_rounds));
            tasks.spawn(relays::introduce_friends(swarm.clone(), keypair));
        }
        let dial_locks = PeerLocks::default();
        Ok((Self { swarm, chores, is_daemon, maps_ports, dial_locks, _tasks: tasks }, events))
    }

    async fn open_for(&self, to: &Contact, purpose: Purpose) -> Result<Stream, NetError> {
        let Some(peer) = to.installation.peer_id() else {
            return Err(NetError::Unreachable("its key is not valid".into()));
        };
        if let Some(opened) = self.swarm.open(peer, purpose).await {
            return opened;
        }
        // A caller who waited for another's dial shares its outcome, unless it has other addresses.
        let lock = self.dial_locks.of(peer);
        let mut failure = lock.lock().await;
        if let Some(opened) = self.swarm.open(peer, purpose).await {
            return opened;
        }
        let has_failed = failure.as_ref().is_some_and(|failed| failed.addresses == to.addresses);
        if !has_failed || purpose == Purpose::Pairing {
            let error = self.connect(Call { peer, pass: &to.pass, purpose }, to).await.err();
            *failure = error.map(|error| FailedDial { addresses: to.addresses.clone(), error });
        }
        if let Some(opened) = self.swarm.open(peer, purpose).await {
            return opened;
        }
        Err(match &*failure {
            Some(failed) => failed.error.clone(),
            None => NetError::Broken("the connection closed at once".into()),
        })
    }

    /// Tries the addresses that we know. If they fail, asks other peers for newer ones.
    async fn connect(&self, call: Call<'_>, to: &Contact) -> Result<(), NetError> {
        let known = [self.learnt_except(call.peer, &to.addresses), to.addresses.clone()].concat();
        let Err(error) = dial::connect(&self.swarm, call, &known).await else { return Ok(()) };
        let is_last_chance = !self.is_daemon || call.purpose == Purpose::Pairing;
        let is_public = self.swarm.shared.lock().stock.is_public();
        let patience = if is_last_chance && is_public { PUBLIC_LOOKUP_WAIT } else { LOOKUP_WAIT };
        let mut answers = self.swarm.look_up(to.clone()).await;
        let news = async {
            while answers.recv().await.is_some() && self.learnt_except(call.peer, &known).is_empty()
            {
            }
        };
        let _ = timeout(patience, news).await;
        let new = self.learnt_except(call.peer, &known);
        if new.is_empty() {
            return Err(error);
        }
        dial::connect(&self.swarm, call, &new).await
    }

    /// The kinds of the relays at which we have a place, and that answer now.
    async fn answering_relays(&self) -> Vec<RelayKind> {
        let places: Vec<_> = {
            let shared = self.swarm.shared.lock();
            shared.places.iter().map(|(peer, place)| (*peer, place.kind)).collect()
        };
        let ask = |(peer, kind)| async move {
            let opened = self.swarm.open(peer, Purpose::Any).await?;
            matches!(opened, Ok(_) | Err(NetError::OtherProtocol)).then_some(kind)
        };
        futures::future::join_all(places.into_iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// The addresses that were learnt for a peer, other than those in `known`.
    fn learnt_except(&self, peer: PeerId, known: &[Multiaddr]) -> Vec<Multiaddr> {
        let mut learnt = self.swarm.shared.lock().learnt_addresses(peer);
        learnt.retain(|address| !known.contains(address));
        learnt
    }
}

#[async_trait::async_trait]
impl Transport for Net {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        self.open_for(to, Purpose::Any).await
    }

    async fn open_to_pair(&self, to: &Contact) -> Result<Stream, NetError> {
        self.open_for(to, Purpose::Pairing).await
    }

    fn reset(&self, peer: Installation) {
        if let Some(peer) = peer.peer_id() {
            self.swarm.try_send(Command::Disconnect(peer));
        }
    }

    fn addresses(&self) -> Vec<Multiaddr> {
        addresses::worth_sharing(self.swarm.shared.lock().own_addresses.clone())
    }

    fn route(&self, peer: Installation) -> Option<Route> {
        self.swarm.shared.lock().routes.get(&peer.peer_id()?).copied()
    }

    fn is_on_lan(&self, peer: Installation) -> bool {
        peer.peer_id().is_some_and(|peer| self.swarm.shared.lock().on_lan.contains(&peer))
    }

    fn reachability(&self) -> Reachability {
        self.swarm.shared.lock().reachability()
    }

    async fn test_reachability(&self) -> Reachability {
        let chores = futures::future::join(self.chores.mapping.run(), self.chores.relays.run());
        let _ = timeout(WAY_IN_WAIT, chores).await;
        let test = timeout(TEST_WAIT, self.swarm.ask(Command::TestReachability));
        let (test, answering) = futures::future::join(test, self.answering_relays()).await;
        Reachability {
            test: test.unwrap_or(Some(None)),
            has_own_relay: answering.contains(&RelayKind::Own),
            has_stock_relay: answering.iter().any(|kind| *kind != RelayKind::Own),
            ..self.reachability()
        }
    }

    async fn wait_for_way_in(&self) {
        let has_way_in = |shared: &Shared| {
            !shared.places.is_empty() || shared.own_addresses.iter().any(is_way_in)
        };
        let is_waited_for = |shared: &Shared| {
            let is_mapping = self.maps_ports && shared.mapping.is_none();
            is_mapping || (!has_way_in(shared) && !shared.stock.is_empty())
        };
        let waiting = async {
            if !has_way_in(&self.swarm.shared.lock()) {
                self.chores.relays.run().await;
            }
            self.swarm.wait_until(WAY_IN_WAIT, |shared| !is_waited_for(shared)).await;
        };
        if self.is_daemon {
            let _ = timeout(WAY_IN_WAIT, waiting).await;
        }
    }

    fn grant(&self, from: Installation, ask: &Ask) -> bool {
        let shared = &mut *self.swarm.shared.lock();
        let Some(peer) = from.peer_id() else { return false };
        match ask {
            Ask::Pass(pass) => shared.access.admit(&shared.friends, peer, pass),
            Ask::Lodge(lodge) => shared.access.lodge(&shared.sponsors, from, lodge),
            Ask::Introduction(introduction) => {
                self.chores.relays.wake();
                relays::take_introduction(shared, from, introduction)
            }
            _ => false,
        }
    }

    async fn set_friends(&self, friends: Vec<(Identity, Contact)>, own_pass: Vec<u8>) {
        self.swarm.ask(|done| Command::SetFriends { friends, own_pass, done }).await;
    }

    fn set_stock_nodes(&self, nodes: StockNodes) {
        if std::mem::replace(&mut self.swarm.shared.lock().stock, nodes.clone()) != nodes {
            self.chores.seeding.wake();
            self.chores.relays.wake();
        }
    }

    fn hints(&self) -> Hints {
        self.swarm.shared.lock().hints()
    }

    fn could_reach(&self, to: &Contact) -> bool {
        to.addresses.iter().all(addresses::is_loopback) || addresses::is_connected()
    }
}
