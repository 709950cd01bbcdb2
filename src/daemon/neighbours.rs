//! The peers that can tell where friends are. They are saved for a start on a network where no
//! friend answers at its last address.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::format::code::Contact;
use crate::store::home::Home;
use crate::store::saved;

#[derive(Default, Serialize, Deserialize)]
struct NeighboursFile {
    neighbours: Vec<Contact>,
}

fn path(home: &Home) -> PathBuf {
    home.paths.state().join("neighbours.json")
}

/// A missing or damaged file means none.
pub fn load(home: &Home) -> Vec<Contact> {
    let file = saved::load::<NeighboursFile>(&*home.env.disk, &path(home));
    file.ok().flatten().unwrap_or_default().neighbours
}

/// Blocks on the disk. They are only a hint, so a failure is ignored.
pub fn save(home: &Home, neighbours: Vec<Contact>) {
    let _ = saved::save(&*home.env.disk, &path(home), &NeighboursFile { neighbours });
}
