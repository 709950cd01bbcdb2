//! The holder's side of the protocol: storing other people's backups and answering their requests.
//!
//! A request from the network enters at [`Holder`] (`access`), which works out who is calling and
//! whether they may. A request to a local disk enters at [`disk::DiskHolder`]. Both pass it to a
//! [`RequestHandler`], and `dispatch` sends it on to one of:
//!
//! - `read`: accounts, listings, downloads and proofs of storage;
//! - `receive`: uploads of fragments and briefs;
//! - `modify`: new recovery records, deletions and undeletions.
//!
//! `locate` tells a friend where another is. `room` says how much more the store may take, and
//! `reservation` holds some of that for each upload. `households` serves a friend with several
//! computers. `maintenance` is the work that a holder does without being asked.
//!
//! Invariants:
//! - An upload is acknowledged only once it is durable.
//! - A stored fragment is never replaced, and an owner's deletion takes effect only after the
//!   deletion delay. A stolen key therefore cannot destroy a backup at once.

mod access;
mod admission;
mod caller;
pub mod disk;
mod dispatch;
mod handler;
mod households;
mod locate;
mod maintenance;
mod modify;
mod read;
mod receive;
mod reply;
mod reservation;
mod room;

pub use access::Holder;
pub use handler::RequestHandler;
pub use room::{Limit, Room};
