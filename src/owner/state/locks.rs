//! The owner's locks, and the order in which they are taken.
//!
//! A task may take a lock only while it holds none that comes later in this list:
//!
//! 1. [`Locks::backup`]
//! 2. [`Locks::job`]
//! 3. [`Locks::recipe_search`]
//! 4. `Presence::traffic`, one for each holder
//! 5. `SharedState`'s `saving`
//! 6. `SharedState`'s `state`
//!
//! The last two are never held across an `await`. Syncing with a holder never takes `job`, because
//! jobs wait for syncs to finish.

use tokio::sync::{Mutex, RwLock};

#[derive(Default)]
pub struct Locks {
    /// Held from before a folder's first hook until after its last, so that no hook runs during
    /// another folder's scan.
    pub backup: Mutex<()>,
    /// Held by whatever decides which chunks exist: a scan, a merge, a repack, garbage collection.
    pub job: Mutex<()>,
    /// Held while the user's folders are searched for the files of packs without a recipe.
    pub recipe_search: Mutex<()>,
    /// Shared by every `undelete` that is running, to keep what it has downloaded. It is taken
    /// before all others, and is never waited for in order to write.
    pub undelete: RwLock<()>,
}
