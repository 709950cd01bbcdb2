//! What a handle can ask of the Swarm's task, and how the task replies.

use std::io;
use std::net::IpAddr;

use libp2p::swarm::DialError;
use libp2p::{Multiaddr, PeerId, TransportError};
use tokio::sync::{mpsc, oneshot};

use crate::format::{Identity, code::Contact, escape};
use crate::net::circuits::Relay;
use crate::net::error::NetError;

pub enum Command {
    /// Makes a new connection, even if there is one already.
    Dial {
        peer: PeerId,
        addresses: Vec<Multiaddr>,
        from: DialFrom,
        reply: DialReply,
    },
    /// Opens a stream on the best connection to a peer.
    Open {
        peer: PeerId,
        purpose: Purpose,
        reply: OpenReply,
    },
    /// Asks other peers for a peer's addresses.
    LookUp {
        sought: Contact,
        news: LookupNews,
    },
    /// Closes all connections to a peer.
    Disconnect(PeerId),
    SetFriends {
        friends: Vec<(Identity, Contact)>,
        own_pass: Vec<u8>,
        done: Done,
    },
    /// Has a node that is no daemon listen on any port at this address, as hole punching needs.
    ListenToPunch(IpAddr),
    SetMapping(Mapping),
    /// Has a friend dial us back. The reply is where it reached us, and is dropped if none can try.
    TestReachability(oneshot::Sender<Option<Multiaddr>>),
    /// Asks a connected relay for a place. An error is worded to follow the relay's name.
    TakePlace {
        relay: Relay,
        kind: RelayKind,
        reply: oneshot::Sender<Result<(), String>>,
    },
    GiveUpPlace {
        relay: PeerId,
        done: Done,
    },
    /// Names the nodes at which the public network is entered.
    Seed(Vec<Relay>),
    /// Meets more nodes of the public network, some of which are relays.
    FindRelays,
}

/// It is dropped once the command has been carried out.
pub type Done = oneshot::Sender<()>;

pub type DialReply = oneshot::Sender<Result<(), DialFailure>>;

/// It is dropped unanswered only if there is no connection, or the connection closes.
pub type OpenReply = oneshot::Sender<Result<libp2p::Stream, NetError>>;

/// Told whenever a lookup has added to `Shared::discovered`, and dropped when the lookup ends.
pub type LookupNews = mpsc::Sender<()>;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Any,
    /// One small request, which a circuit through a stock relay may carry.
    Pairing,
}

#[derive(Clone, Copy, PartialEq)]
pub enum DialFrom {
    AnyPort,
    /// The peer is a relay, which is to tell us how our router maps that port.
    ListeningPort,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RelayKind {
    /// A friend, or a friend of a friend.
    Own,
    /// A stock relay from the settings.
    Named,
    /// A stock relay that was found in the public network.
    Public,
}

/// What came of asking the router to forward our ports.
#[derive(Clone, PartialEq)]
pub struct Mapping {
    pub addresses: Vec<Multiaddr>,
    pub in_words: String,
}

impl Mapping {
    pub fn failed(in_words: String) -> Self {
        Self { addresses: Vec::new(), in_words }
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DialFailure {
    /// Every host answered that nothing listens on that port.
    #[error("its daemon is not running")]
    Refused,
    #[error("no hole could be punched")]
    Unpunched,
    /// In words for the user.
    #[error("{0}")]
    Other(String),
}

impl DialFailure {
    pub fn because(reason: impl Into<String>) -> Self {
        Self::Other(reason.into())
    }
}

impl From<&DialError> for DialFailure {
    fn from(error: &DialError) -> Self {
        match error {
            DialError::Transport(errors) if errors.iter().all(|(_, error)| is_refusal(error)) => {
                Self::Refused
            }
            DialError::Transport(errors) => {
                let reason = errors.first().map(|(_, error)| root_cause(error));
                Self::because(reason.unwrap_or_default())
            }
            DialError::WrongPeerId { .. } => Self::because("another node has its address"),
            other => Self::because(escape::shown(other.to_string())),
        }
    }
}

/// libp2p wraps the system's error in several layers, so its kind is looked for in the debug text.
fn is_refusal(error: &TransportError<io::Error>) -> bool {
    format!("{error:?}").contains("ConnectionRefused")
}

pub fn root_cause(mut cause: &dyn std::error::Error) -> String {
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    escape::shown(cause.to_string())
}
