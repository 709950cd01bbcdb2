//! The Swarm behind a handle, the wire codec, and limits.

pub mod addresses;
mod build;
mod dial;
mod directory;
mod doorstep;
pub mod handle;
pub mod limit;
pub mod link;
mod reach;
mod streams;
mod swarm;
mod throttle;
pub mod wire;

use futures::{AsyncRead, AsyncWrite};
use libp2p::Multiaddr;

use crate::format::{FormatError, Installation, code::Contact, pb::RefusalCode};

pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// Carries one request and its replies, to or from an authenticated installation.
pub type Stream = Box<dyn Io>;

/// How a peer is reached, best first.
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
    /// Whether a friend on the Internet could dial us, once one has tried.
    pub is_public: Option<bool>,
    pub upnp: Option<&'static str>,
}

#[async_trait::async_trait]
pub trait Transport: Send + Sync {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError>;

    /// Drops a connection that has stopped moving, so that the next stream dials again.
    fn reset(&self, _peer: Installation) {}

    /// Where others can reach this node.
    fn addresses(&self) -> Vec<Multiaddr> {
        Vec::new()
    }

    fn route(&self, _peer: Installation) -> Option<Route> {
        None
    }

    fn reachability(&self) -> Reachability {
        Reachability::default()
    }

    /// Lets a peer use our relay, if it shows the pass of one of our friends.
    fn admit(&self, _peer: Installation, _pass: &[u8]) -> bool {
        false
    }

    /// Whether, by local evidence alone, failing to reach `to` would say anything about `to`.
    fn could_reach(&self, _to: &Contact) -> bool {
        true
    }
}

/// Reads on from a peer's name: "ben is not reachable".
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NetError {
    #[error("is not reachable ({0})")]
    Unreachable(String),
    #[error("is not reachable (it is off, or behind a router with no way in that we know of)")]
    Hidden,
    #[error("stopped answering")]
    Stalled,
    #[error("broke off ({0})")]
    Broken(String),
    #[error("refused: {detail}")]
    Refused { code: RefusalCode, detail: String },
    #[error("sent {0}")]
    Unexpected(&'static str),
    #[error("sent wrong bytes: {0}")]
    Format(#[from] FormatError),
}

impl NetError {
    pub fn refusal(&self) -> Option<RefusalCode> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// The peer answered, and its answer was wrong.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Unexpected(_) | Self::Format(_))
    }
}

impl From<std::io::Error> for NetError {
    fn from(error: std::io::Error) -> Self {
        Self::Broken(crate::format::escape::shown(error.to_string()))
    }
}
