//! What a handle can ask of the Swarm's task, and how the task replies.

use std::io;

use libp2p::swarm::DialError;
use libp2p::{Multiaddr, PeerId, TransportError};
use tokio::sync::oneshot;

use crate::format::{code::Contact, escape};
use crate::net::NetError;

pub enum Command {
    /// Makes a new connection, even if there is one already.
    Dial {
        peer: PeerId,
        addresses: Vec<Multiaddr>,
        reply: DialReply,
    },
    /// Opens a stream on the best connection to a peer.
    Open {
        peer: PeerId,
        reply: OpenReply,
    },
    /// Asks other peers for a peer's addresses. The reply is sent once some are in
    /// `Shared::discovered`, and is dropped if none are found.
    LookUp {
        peer: PeerId,
        reply: oneshot::Sender<()>,
    },
    /// Closes all connections to a peer.
    Disconnect(PeerId),
    SetFriends(Vec<Contact>),
}

pub type DialReply = oneshot::Sender<Result<(), DialFailure>>;

/// It is dropped unanswered only if there is no connection, or the connection closes.
pub type OpenReply = oneshot::Sender<Result<libp2p::Stream, NetError>>;

#[derive(Debug)]
pub struct DialFailure {
    /// What went wrong, in words for the user.
    pub reason: String,
    /// Whether every host answered that nothing listens on that port.
    pub refused: bool,
}

impl DialFailure {
    pub fn because(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), refused: false }
    }
}

impl From<&DialError> for DialFailure {
    fn from(error: &DialError) -> Self {
        match error {
            DialError::Transport(errors) if errors.iter().all(|(_, error)| is_refusal(error)) => {
                Self { reason: "its daemon is not running".into(), refused: true }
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

fn root_cause(error: &TransportError<io::Error>) -> String {
    let mut cause: &dyn std::error::Error = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    escape::shown(cause.to_string())
}
