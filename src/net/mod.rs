//! Talking to other nodes: finding them, connecting, and exchanging requests and replies.
//!
//! The rest of the program sees only [`Transport`], which opens a stream to a peer. From the
//! bottom up:
//!
//! - `wire` frames messages on a stream, and `limit` holds transfers to the user's rate limits.
//! - `link` makes the requests of the holder protocol, and checks the replies.
//! - `swarm` is the one task that owns the libp2p Swarm.
//! - `dial` chooses among TCP, QUIC and relays.
//! - `mapping` keeps the router forwarding our port, and `relays` keeps places at relays.
//! - `handle` starts those tasks, and is the `Transport` of a real node.
//!
//! A relay is either *ours*, a p2pbackup daemon that carries whole backups for its friends, or
//! *stock*, any other libp2p node. A stock relay is used only to pair and to punch a hole.

mod access;
pub mod addresses;
mod chore;
mod circuits;
mod dial;
mod error;
pub mod handle;
mod hints;
pub mod limit;
pub mod link;
mod mapping;
mod options;
mod ports;
mod punches;
mod relays;
mod resolve;
mod sponsors;
mod swarm;
#[cfg(test)]
mod tests;
mod transport;
pub mod wire;

pub use error::NetError;
pub use hints::Hints;
pub use options::StockNodes;
pub use ports::check_hosts;
pub use transport::{Reachability, Route, Stream, Transport};
