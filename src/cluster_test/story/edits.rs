//! Random edits of the owner's folder.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::state::Story;
use crate::format::seeded_bytes;

impl Story {
    /// Writes, changes or deletes one file at random.
    pub fn edit(&mut self) {
        let rng = &mut self.world.rng;
        let folder = &self.world.folder;
        let path =
            format!("{}f{}", ["", "a/", "a/b/", "c/"].choose(rng).unwrap(), rng.random_range(0..5));
        let tree = folder.now();
        let fresh = seeded_bytes(rng.random(), *[0, 40, 900, 5000, 20_000].choose(rng).unwrap());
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
