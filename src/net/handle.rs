//! The cloneable handle to the task that owns the Swarm.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::{TcpListener, UdpSocket};
use std::sync::{Arc, Weak};

use libp2p::{Multiaddr, PeerId, identity::ed25519};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::dial::{self, DialFailure};
use super::streams::Opened;
use super::{NetError, Reachability, Route, Stream, Transport, addresses, limit::Pacer, swarm};
use crate::format::{Installation, code::Contact};

/// Callers wait for room, so this only smooths bursts.
const COMMANDS: usize = 256;
/// Beyond this many unanswered, new streams are dropped.
const EVENTS: usize = 512;
const MAX_GUESTS: usize = 1024;
/// A dial waits no longer than this for a lookup. What comes later serves the next.
const LOOKUP: std::time::Duration = std::time::Duration::from_secs(1);

pub enum Event {
    Stream(Installation, Stream),
    /// A peer has appeared, or its connection has failed.
    Changed(Installation),
    /// This node's own addresses have changed.
    Moved,
}

#[derive(Default)]
pub struct Options {
    pub listen: Vec<Multiaddr>,
    /// What to give out as our addresses while not listening.
    pub advertise: Vec<Multiaddr>,
    /// The user named the addresses, so each must work. Otherwise IPv6 may be missing.
    pub insist: bool,
    /// More addresses to give out, such as a name or a forwarded port.
    pub announce: Vec<Multiaddr>,
    /// Peers to ask where others are, from an earlier run.
    pub neighbours: Vec<Contact>,
    /// Set to relay for friends, at this pace.
    pub relay_pacer: Option<Arc<Pacer>>,
    pub mdns: bool,
    pub upnp: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "port {0} is in use by another program, perhaps a second p2pbackup; stop that one, or set another `listen` port in config.toml"
    )]
    PortInUse(u16),
    #[error("cannot listen on {0}: {1}; correct `listen` in config.toml")]
    Listen(Multiaddr, String),
    #[error("cannot start networking: {0}")]
    Setup(String),
}

pub(super) enum Command {
    Dial(PeerId, Vec<Multiaddr>, oneshot::Sender<Result<(), DialFailure>>),
    /// Dropped unanswered if there is no connection.
    Open(PeerId, Opened),
    LookUp(PeerId, oneshot::Sender<()>),
    Disconnect(PeerId),
    Friends(Vec<Contact>),
}

/// What the Swarm's task tells the handles.
#[derive(Default)]
pub(super) struct Shared {
    pub own: Vec<Multiaddr>,
    /// Addresses of friends that were learnt here and not from the book.
    pub found: BTreeMap<PeerId, Vec<Multiaddr>>,
    pub friends: BTreeMap<PeerId, Contact>,
    /// The latest to have shown a friend's pass.
    pub guests: VecDeque<PeerId>,
    /// The routing table.
    pub neighbours: BTreeMap<PeerId, Vec<Multiaddr>>,
    pub routes: BTreeMap<PeerId, Route>,
    pub report: Reachability,
}

/// Held for the length of a dial, and afterwards holding its failure.
type DialLock = tokio::sync::Mutex<Option<(Vec<Multiaddr>, NetError)>>;

/// The Swarm stops when the last of these is dropped.
#[derive(Clone)]
pub struct Net {
    commands: mpsc::Sender<Command>,
    shared: Arc<Mutex<Shared>>,
    /// One dial at a time to each peer.
    dialing: Arc<Mutex<HashMap<PeerId, Weak<DialLock>>>>,
}

/// libp2p shares TCP ports between processes without a word, so a plain bind goes first.
fn try_bind(address: &Multiaddr) -> std::io::Result<()> {
    let socket = addresses::socket(address).ok_or(std::io::ErrorKind::InvalidInput)?;
    if addresses::is_quic(address) {
        UdpSocket::bind(socket).map(drop)
    } else {
        TcpListener::bind(socket).map(drop)
    }
}

/// A port that is free for both TCP and UDP, below the range that the kernel hands out.
pub fn free_port(mut random: impl FnMut() -> u64) -> u16 {
    let mut pick = || 20_000 + (random() % 12_000) as u16;
    let is_free = |port: &u16| {
        TcpListener::bind(("127.0.0.1", *port)).is_ok()
            && UdpSocket::bind(("127.0.0.1", *port)).is_ok()
    };
    std::iter::repeat_with(&mut pick).take(100).find(is_free).unwrap_or_else(pick)
}

impl Net {
    /// Returns once the node is listening.
    pub async fn start(
        keypair: ed25519::Keypair,
        mut options: Options,
    ) -> Result<(Self, mpsc::Receiver<Event>), StartError> {
        for address in std::mem::take(&mut options.listen) {
            match try_bind(&address) {
                Ok(()) => options.listen.push(address),
                Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {
                    return Err(StartError::PortInUse(
                        addresses::socket(&address).map_or(0, |socket| socket.port()),
                    ));
                }
                Err(error)
                    if options.insist && addresses::ip(&address).is_some_and(|ip| ip.is_ipv4()) =>
                {
                    return Err(StartError::Listen(address, error.to_string()));
                }
                Err(error) => tracing::info!("not listening on {address}: {error}"),
            }
        }
        let ((commands, inbox), (outbox, events)) =
            (mpsc::channel(COMMANDS), mpsc::channel(EVENTS));
        let shared =
            Arc::new(Mutex::new(Shared { own: options.advertise.clone(), ..Shared::default() }));
        let task = swarm::Task::start(keypair.into(), options, outbox, Arc::clone(&shared)).await?;
        tokio::spawn(task.run(inbox));
        Ok((Self { commands, shared, dialing: Arc::default() }, events))
    }

    /// Friends are exempt from the limits that strangers share, and are looked for on the LAN.
    pub async fn set_friends(&self, friends: Vec<Contact>) {
        let _ = self.commands.send(Command::Friends(friends)).await;
    }

    pub(super) async fn dial(
        &self,
        peer: PeerId,
        addresses: Vec<Multiaddr>,
    ) -> Result<(), DialFailure> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.commands.send(Command::Dial(peer, addresses, reply)).await;
        outcome.await.unwrap_or_else(|_| Err(DialFailure::because("the network is shutting down")))
    }

    /// `None` if there is no connection.
    async fn try_open(&self, peer: PeerId) -> Option<Result<Stream, NetError>> {
        let (reply, opened) = oneshot::channel();
        self.commands.send(Command::Open(peer, reply)).await.ok()?;
        Some(opened.await.ok()?.map(|stream| Box::new(stream) as Stream))
    }

    /// Tries the addresses that are known, and then any that others know.
    async fn connect(&self, peer: PeerId, to: &Contact) -> Result<(), NetError> {
        let found = |tried: &[Multiaddr]| {
            self.shared
                .lock()
                .found
                .get(&peer)
                .into_iter()
                .flatten()
                .filter(|address| !tried.contains(address))
                .cloned()
                .collect::<Vec<_>>()
        };
        let known = [found(&to.addresses), to.addresses.clone()].concat();
        let Err(error) = dial::connect(self, peer, &known, &to.pass).await else { return Ok(()) };
        let (answered, answer) = oneshot::channel();
        let _ = self.commands.send(Command::LookUp(peer, answered)).await;
        let _ = tokio::time::timeout(LOOKUP, answer).await;
        match found(&known) {
            new if new.is_empty() => Err(error),
            new => dial::connect(self, peer, &new, &to.pass).await,
        }
    }

    /// The peers in the routing table, to start from next time.
    pub fn neighbours(&self) -> Vec<Contact> {
        let contact = |(peer, addresses): (&PeerId, &Vec<Multiaddr>)| {
            Some(Contact {
                installation: Installation::of(*peer)?,
                addresses: addresses.clone(),
                pass: Vec::new(),
            })
        };
        self.shared.lock().neighbours.iter().filter_map(contact).collect()
    }

    fn dial_lock(&self, peer: PeerId) -> Arc<DialLock> {
        let mut dialing = self.dialing.lock();
        dialing.retain(|_, lock| lock.strong_count() > 0);
        let lock = dialing.get(&peer).and_then(Weak::upgrade).unwrap_or_default();
        dialing.insert(peer, Arc::downgrade(&lock));
        lock
    }
}

#[async_trait::async_trait]
impl Transport for Net {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        let peer = to
            .installation
            .peer_id()
            .ok_or_else(|| NetError::Unreachable("its key is not valid".into()))?;
        if let Some(opened) = self.try_open(peer).await {
            return opened;
        }
        // Those who queue behind a dial share its outcome, unless they know other addresses.
        let lock = self.dial_lock(peer);
        let mut failure = lock.lock().await;
        if let Some(opened) = self.try_open(peer).await {
            return opened;
        }
        if failure.as_ref().is_none_or(|(tried, _)| *tried != to.addresses) {
            *failure =
                self.connect(peer, to).await.err().map(|error| (to.addresses.clone(), error));
        }
        let opened = self.try_open(peer).await;
        opened.unwrap_or_else(|| {
            Err(failure.clone().map_or_else(
                || NetError::Broken("the connection closed at once".into()),
                |(_, error)| error,
            ))
        })
    }

    fn reset(&self, peer: Installation) {
        if let Some(peer) = peer.peer_id() {
            let _ = self.commands.try_send(Command::Disconnect(peer));
        }
    }

    fn addresses(&self) -> Vec<Multiaddr> {
        addresses::worth_sharing(self.shared.lock().own.clone())
    }

    fn route(&self, peer: Installation) -> Option<Route> {
        self.shared.lock().routes.get(&peer.peer_id()?).copied()
    }

    fn reachability(&self) -> Reachability {
        self.shared.lock().report.clone()
    }

    fn admit(&self, peer: Installation, pass: &[u8]) -> bool {
        let (mut shared, Some(peer)) = (self.shared.lock(), peer.peer_id()) else { return false };
        // Hashes compare in constant time.
        let shown = blake3::hash(pass);
        let is_good = !pass.is_empty()
            && shared.friends.values().any(|friend| blake3::hash(&friend.pass) == shown);
        if is_good && !shared.guests.contains(&peer) {
            shared.guests.truncate(MAX_GUESTS);
            shared.guests.push_front(peer);
        }
        is_good
    }

    fn could_reach(&self, to: &Contact) -> bool {
        to.addresses.iter().all(addresses::is_loopback) || addresses::is_connected()
    }
}
