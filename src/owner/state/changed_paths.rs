//! The places in a folder that change notices have named.

use std::collections::BTreeSet;

use crate::format::tree;

/// With more paths than this, the whole folder counts as changed.
const MAX_PATHS: usize = 4096;

/// Each path stands for all that is at and below it. The empty path is the whole folder.
#[derive(Debug, Clone, Default)]
pub struct ChangedPaths(BTreeSet<Vec<u8>>);

/// What a folder's watcher tells its scans.
pub trait Notices: Send + Sync {
    /// Takes the places that have changed since the last call.
    fn take_changes(&self) -> ChangedPaths;
    /// Whether a change directly inside this directory would be noticed.
    fn is_watched(&self, directory: &[u8]) -> bool;
}

impl ChangedPaths {
    pub fn add(&mut self, path: &[u8]) {
        if self.is_everything() {
            return;
        }
        if path.is_empty() || self.0.len() >= MAX_PATHS {
            self.0 = BTreeSet::from([Vec::new()]);
        } else {
            self.0.insert(path.to_vec());
        }
    }

    pub fn is_everything(&self) -> bool {
        self.0.contains(&b""[..])
    }

    /// Whether anything in this directory may have changed.
    pub fn touches(&self, directory: &[u8]) -> bool {
        let prefix = tree::join(directory, b"");
        let next = self.0.range(prefix.clone()..).next();
        next.is_some_and(|path| path.starts_with(&prefix))
            || tree::ancestors(directory).any(|above| self.0.contains(above))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_touches_what_is_above_and_below_it_and_no_namesake() {
        let mut changed = ChangedPaths::default();
        changed.add(b"a/b");
        changed.add(b"a b");
        for touched in ["a", "a/b", "a/b/c", "a b/c"] {
            assert!(changed.touches(touched.as_bytes()), "{touched}");
        }
        for untouched in ["a/c", "a/bc", "ab", "a.b", "b"] {
            assert!(!changed.touches(untouched.as_bytes()), "{untouched}");
        }
    }

    #[test]
    fn too_many_changes_touch_everything() {
        let mut changed = ChangedPaths::default();
        (0..=MAX_PATHS).for_each(|i| changed.add(format!("a/{i}").as_bytes()));
        assert!(changed.is_everything() && changed.touches(b"b/c"));
    }
}
