//! What the rest of the program needs from a network: streams to peers, and events from them.
//!
//! The real network, a backup disk and the tests' simulated network all implement [`Transport`].

use futures::{AsyncRead, AsyncWrite};
use libp2p::Multiaddr;

use super::NetError;
use crate::format::{Installation, code::Contact};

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
    /// Whether a friend on the Internet could dial us. It is `None` until one has tried.
    pub is_public: Option<bool>,
    /// The latest result of asking the router to forward our port, in words for the user.
    pub upnp: Option<&'static str>,
}

#[async_trait::async_trait]
pub trait Transport: Send + Sync {
    /// Opens a stream for one request, and connects first if that is needed.
    async fn open(&self, to: &Contact) -> Result<Stream, NetError>;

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

    /// Lets a peer use our relay if `pass` belongs to one of our friends. Returns whether it does.
    fn admit(&self, _peer: Installation, _pass: &[u8]) -> bool {
        false
    }

    /// Says who the friends are, so that they can be found and may use our relay.
    async fn set_friends(&self, _friends: Vec<Contact>) {}

    /// The peers that can tell where friends are, for the next run to start from.
    fn neighbours(&self) -> Vec<Contact> {
        Vec::new()
    }

    /// Returns false if this machine is itself offline, so that a failure to reach `to` would not
    /// be the fault of `to`. It sends nothing to find out.
    fn could_reach(&self, _to: &Contact) -> bool {
        true
    }
}
