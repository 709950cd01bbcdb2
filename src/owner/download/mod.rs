//! Reading a backup from its holders. Nothing here uses the ledger or writes to a holder.
//!
//! [`Fetcher`] downloads packs from all the holders that are online at once. Fragments that are
//! too few to decode wait in a spool on disk, so the k holders of a pack never need to be online
//! together. Every pack is checked against its id before the caller sees it.
//!
//! [`Remote`] builds on that to find a backup from its keys alone: first the recovery records,
//! which name the other holders, and then the catalog that the records list. [`Household`] finds
//! the computers that share a phrase.

mod availability;
mod computers;
mod fetch;
mod fetcher;
mod patience;
mod prospect;
mod reader;
mod record_watch;
mod remote;
mod remote_catalog;
mod round;
mod source;
mod spool;
mod start;
mod window;

pub use computers::{FoundComputer, Household};
pub use fetcher::Fetcher;
pub use patience::Patience;
pub use reader::Reader;
pub use remote::Remote;
pub use remote_catalog::Found;
pub use round::Outcome;
pub use source::{DownloadSource, MAX_GRACE};
pub use start::{DISK_FOLDER, Start};
