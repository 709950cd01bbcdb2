//! The ways in which a request to a peer, or starting the network, can fail.

use libp2p::Multiaddr;

use crate::format::{FormatError, escape, pb::RefusalCode};

/// Why a request failed. Each message is worded to follow a peer's name: "ben is not reachable".
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NetError {
    #[error("is not reachable ({0})")]
    Unreachable(String),
    /// The peer has no public address that we know of, and its private ones did not answer.
    #[error("is not reachable (it is off, or behind a router with no way in that we know of)")]
    Hidden,
    /// A stock relay has put us through, and that led to no direct connection.
    #[error(
        "is not reachable (no hole could be punched between your routers, and a stock relay \
         carries no backups)"
    )]
    Unpunched,
    /// The peer is connected, and does not speak the holder protocol.
    #[error("is not reachable (it speaks another version of the protocol)")]
    OtherProtocol,
    /// The stream is open, but too few bytes have moved for too long.
    #[error("stopped answering")]
    Stalled,
    #[error("broke off ({0})")]
    Broken(String),
    #[error("refused: {detail}")]
    Refused { code: RefusalCode, detail: String },
    /// The reply broke the rules of the protocol.
    #[error("sent {0}")]
    Unexpected(&'static str),
    #[error("sent wrong bytes: {0}")]
    Format(#[from] FormatError),
}

impl NetError {
    /// The reason that the peer gave, if it refused.
    pub fn refusal(&self) -> Option<RefusalCode> {
        match self {
            Self::Refused { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// Whether the peer answered, and its answer was wrong.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Unexpected(_) | Self::Format(_))
    }
}

impl From<std::io::Error> for NetError {
    fn from(error: std::io::Error) -> Self {
        Self::Broken(escape::shown(error.to_string()))
    }
}

/// Why the network could not be started.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "port {0} is in use by another program, perhaps a second p2pbackup; stop that one, or set \
         another `listen` port in config.toml"
    )]
    PortInUse(u16),
    #[error("cannot listen on {0}: {1}; correct `listen` in config.toml")]
    Listen(Multiaddr, String),
    #[error("cannot start networking: {0}")]
    Setup(String),
}
