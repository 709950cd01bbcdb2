//! Random edits of the owner's folders.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::state::Story;
use crate::cluster_test::folder::Folder;
use crate::format::seeded_bytes;

/// The file that is larger than all the quotas of a tight story together.
pub const FILM: &str = "film";
const FILM_LENGTH: usize = 3_000_000;

pub fn set_film(folder: &Folder, is_there: bool) {
    folder.set(FILM, is_there.then(|| seeded_bytes(1, FILM_LENGTH)));
}

impl Story {
    /// The folders on the machine that the user works at.
    pub fn own_folders(&self) -> Vec<Folder> {
        self.world.machines[self.world.owner].files.folders.lock().values().cloned().collect()
    }

    pub fn edit_some(&mut self, files: u32) {
        let Some(folder) = self.pick(&self.own_folders()) else { return };
        for _ in 0..files {
            self.edit(&folder);
        }
        self.note(format!("edit folder {}, to state {}", folder.id, folder.version()));
    }

    pub fn add_or_delete_film(&mut self) {
        let Some(folder) = self.pick(&self.own_folders()) else { return };
        let is_there = folder.now().contains_key(FILM);
        self.note(format!("folder {} has the film: {}", folder.id, !is_there));
        set_film(&folder, !is_there);
    }

    /// Writes, changes or deletes one file at random.
    pub fn edit(&mut self, folder: &Folder) {
        let rng = &mut self.world.rng;
        let path =
            format!("{}f{}", ["", "a/", "a/b/", "c/"].choose(rng).unwrap(), rng.random_range(0..5));
        let mut tree = folder.now();
        tree.remove(FILM);
        let fresh =
            seeded_bytes(rng.random(), *[0, 40, 900, 900, 5000, 12_000].choose(rng).unwrap());
        let other = tree
            .values()
            .nth(rng.random_range(0..tree.len().max(1)))
            .map(|(bytes, _)| bytes.to_vec());
        let past = folder
            .at(rng.random_range(0..=folder.version()))
            .get(&path)
            .map(|(bytes, _)| bytes.to_vec());
        let bytes = match (rng.random_range(0..6), tree.get(&path)) {
            (0, _) if tree.len() > 3 => None,
            (1, Some((old, _))) => Some(
                [&old[..old.len() / 2], &fresh[..fresh.len().min(50)], &old[old.len() / 2..]]
                    .concat(),
            ),
            (2, _) => other.or(Some(fresh)),
            // Old contents come back, which a prune may have treated as unused.
            (3, _) => past.or(Some(fresh)),
            _ => Some(fresh),
        };
        folder.set(&path, bytes);
    }
}
