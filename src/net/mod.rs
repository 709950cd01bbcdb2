//! Talking to other nodes: finding them, connecting, and exchanging requests and replies.
//!
//! The rest of the program sees only [`Transport`], which opens a stream to a peer. From the
//! bottom up:
//!
//! - `wire` frames messages on a stream, and `limit` holds transfers to the user's rate limits.
//! - `link` makes the requests of the holder protocol, and checks the replies.
//! - `swarm` is the one task that owns the libp2p Swarm.
//! - `dial` chooses among TCP, QUIC and relays.
//! - `handle` starts that task, and is the `Transport` of a real node.

pub mod addresses;
mod dial;
mod error;
pub mod handle;
pub mod limit;
pub mod link;
mod options;
mod ports;
mod swarm;
mod transport;
pub mod wire;

pub use error::NetError;
pub use transport::{Reachability, Route, Stream, Transport};
