//! What the rest of the program needs from a network: streams to peers, and events from them.
//!
//! The real network, a backup disk and the tests' simulated network all implement [`Transport`].

use futures::{AsyncRead, AsyncWrite};
use libp2p::Multiaddr;

use super::error::NetError;
use super::hints::Hints;
use super::options::StockNodes;
use crate::format::pb::request::Ask;
use crate::format::{Identity, Installation, code::Contact};

/// Anything that can be both read and written.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Carries one request and its replies, to or from an authenticated installation.
pub type Stream = Box<dyn Io>;

/// Something that happened on the network without this node having asked for it.
pub enum Event {
    /// A peer has opened a stream, to make a request.
    Stream(Installation, Stream),
    /// A friend has appeared, or its connection has failed.
    PeerChanged(Installation),
    /// This node's own addresses have changed.
    AddressesChanged,
}

/// How a peer is reached. Better routes sort first.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Route {
    Tcp,
    Quic,
    Relay,
}

/// What is known of how others can reach this node.
#[derive(Debug, Clone, Default)]
pub struct Reachability {
    /// The address at which a friend on the Internet has reached us, or `Some(None)` if it could
    /// not. It is `None` unless one has just tried.
    pub test: Option<Option<Multiaddr>>,
    /// The latest result of asking the router to forward our port, in words for the user.
    pub mapping: Option<String>,
    /// The router has said that it forwards our port.
    pub is_mapped: bool,
    /// We have a place at a relay that carries whole backups.
    pub has_own_relay: bool,
    pub has_stock_relay: bool,
    /// Why the stock nodes that the user wants are of no use.
    pub stock_problems: Vec<String>,
    /// The peers that stock relays lead to, and to which no hole could be punched.
    pub unpunched: Vec<Installation>,
}

#[async_trait::async_trait]
pub trait Transport: Send + Sync {
    /// Opens a stream for one request, and connects first if that is needed.
    async fn open(&self, to: &Contact) -> Result<Stream, NetError>;

    /// The same for the one small request that pairs two nodes, which even a stock relay may carry.
    async fn open_to_pair(&self, to: &Contact) -> Result<Stream, NetError> {
        self.open(to).await
    }

    /// Drops a connection that has stalled, so that the next stream dials again.
    fn reset(&self, _peer: Installation) {}

    /// Where others can reach this node.
    fn addresses(&self) -> Vec<Multiaddr> {
        Vec::new()
    }

    /// The best route by which a peer is connected now, if it is connected.
    fn route(&self, _peer: Installation) -> Option<Route> {
        None
    }

    /// Whether a peer is connected over the local network.
    fn is_on_lan(&self, _peer: Installation) -> bool {
        false
    }

    fn reachability(&self) -> Reachability {
        Reachability::default()
    }

    /// Asks the router, the relays and a friend anew, and returns what they have just shown.
    async fn test_reachability(&self) -> Reachability {
        self.reachability()
    }

    /// If no way in is known and one is being looked for, waits a little for that.
    async fn wait_for_way_in(&self) {}

    /// Takes in a pass, a voucher or an introduction. Returns whether it is good.
    fn grant(&self, _from: Installation, _ask: &Ask) -> bool {
        false
    }

    /// Says who the friends are, so that they can be found and may use our relay, and what our own
    /// pass is.
    async fn set_friends(&self, _friends: Vec<(Identity, Contact)>, _own_pass: Vec<u8>) {}

    fn set_stock_nodes(&self, _nodes: StockNodes) {}

    fn hints(&self) -> Hints {
        Hints::default()
    }

    /// Returns false if this machine is itself offline, so that a failure to reach `to` would not
    /// be the fault of `to`. It sends nothing to find out.
    fn could_reach(&self, _to: &Contact) -> bool {
        true
    }
}
