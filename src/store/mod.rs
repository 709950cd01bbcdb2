//! What a node keeps on its own disk. The directory that holds it is called the home.
//!
//! - Reading and writing safely: `disk`, `saved`, `scratch`, and `env` and `host` for tests to
//!   substitute.
//! - The node's own state: `home`, which gathers `me`, `paths`, `settings`, `friends`, `groups`,
//!   `folders`, `siblings`, `notes`, `history` and `clock`; and `stats`. `households` links the
//!   friends that are one person's computers, and `succession` gives a home another identity.
//! - Backups held for others: `fragment_store`, which has an `owner_store` for each owner, which
//!   has a `file_set` each for fragments and recovery records. `store_move` takes it to another
//!   place, with `store_copy`.

pub mod clock;
pub mod disk;
pub mod env;
pub mod file_set;
pub mod folders;
pub mod fragment_store;
pub mod friends;
pub mod groups;
pub mod history;
pub mod holder_kind;
pub mod home;
pub mod host;
mod households;
mod me;
pub mod name;
pub mod notes;
pub mod owner_store;
mod paths;
pub mod place;
pub mod saved;
pub mod scratch;
pub mod settings;
pub mod siblings;
mod sizes;
pub mod stats;
mod store_copy;
pub mod store_move;
pub mod succession;
pub mod units;
