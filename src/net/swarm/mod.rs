//! The one task that owns the libp2p Swarm. Others reach it through a [`SwarmHandle`].
//!
//! - `task` is its loop, which hands each command and event to one of the parts below.
//! - `host` holds the Swarm and keeps track of connections.
//! - `directory` and `public` find peers whose addresses have changed, among friends of friends
//!   and in the public network.
//! - `own_addresses` works out where this node can be reached, from what `dial_back`, `observed`
//!   and `places` know.
//! - `build` puts the Swarm together, from libp2p's parts and our own: `batching`, `ciphers`,
//!   `curated`, `handshakes`, `liveness`, `streams` and `throttle`.

mod backoff;
mod batching;
mod build;
mod ciphers;
mod command;
mod curated;
mod dial_back;
mod directory;
mod handle;
mod handshakes;
mod host;
mod liveness;
mod observed;
mod own_addresses;
mod places;
mod public;
mod records;
mod shared;
mod streams;
mod task;
mod throttle;

pub use command::{Command, DialFailure, DialFrom, Mapping, Purpose, RelayKind};
pub use handle::{PeerLocks, SwarmHandle};
pub use shared::Shared;
pub use task::{Chores, Task};
