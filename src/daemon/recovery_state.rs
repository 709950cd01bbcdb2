//! What a node knows in memory of a recovery that is under way.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use zeroize::Zeroizing;

use super::text::Text;
use crate::owner::download::{Household, Start};
use crate::owner::progress::Progress;

/// What the user has given the page in order to find an earlier backup. It is kept in
/// `search.json`, since the friends may not answer for days.
#[derive(Clone, Serialize, Deserialize)]
pub struct Search {
    pub phrase: Zeroizing<String>,
    pub starts: Vec<Start>,
    /// The user means to add this computer to the others, and not to replace one.
    pub is_addition: bool,
}

/// The restore of a recovered folder that is running now.
#[derive(Clone)]
pub struct Restoring {
    pub folder: String,
    pub progress: Progress,
    /// The latest of its notes, such as whom it waits for, and how far it had come by then.
    pub note: Option<(String, u64)>,
}

#[derive(Default)]
pub struct RecoveryState {
    pub search: watch::Sender<Option<Search>>,
    /// What the last round of that search has found.
    pub found: Mutex<Option<Arc<Household>>>,
    pub restoring: Mutex<Option<Restoring>>,
    /// How each folder's last restore has ended, by its name.
    pub outcomes: Mutex<BTreeMap<String, Vec<Text>>>,
}
