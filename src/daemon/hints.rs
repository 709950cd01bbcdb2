//! Saves what the daemon has learnt of the network, for a start at which no friend answers at its
//! last address.

use std::path::PathBuf;

use crate::net::Hints;
use crate::store::home::Home;
use crate::store::saved;

fn path(home: &Home) -> PathBuf {
    home.paths.state().join("neighbours.json")
}

/// A missing or damaged file means none.
pub fn load(home: &Home) -> Hints {
    saved::load(&*home.env.disk, &path(home)).ok().flatten().unwrap_or_default()
}

/// Blocks on the disk. They are only hints, so a failure is ignored.
pub fn save(home: &Home, hints: &Hints) {
    let _ = saved::save(&*home.env.disk, &path(home), hints);
}
