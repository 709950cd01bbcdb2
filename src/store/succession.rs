//! Gives a home another identity, in place of one that has stored nothing.
//!
//! The new identity's files are first written as a home of their own. One rename commits that as
//! `next/`, and whoever next holds the work lock moves its files into place.
//!
//! Invariants:
//! - After a kill at any step, [`finish`] goes on from there. The keys change last.
//! - Nothing of the old identity is deleted. It is kept under `replaced/`, with its keys.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::disk::{Disk, optional};
use super::env::Env;
use super::folders::Folders;
use super::home::{Me, Paths};
use super::notes::Notes;
use super::saved::{self, Saved};

/// What belongs to an identity. The store, the settings and the dashboard's address stay.
const IDENTITYS_FILES: [&str; 11] = [
    "friends.json",
    "folders.json",
    "groups.json",
    "siblings.json",
    "state/ledger",
    "state/catalog",
    "state/recipes",
    "state/clock.json",
    "state/history.json",
    "cache",
    "sled",
];
/// This file in `next/` says that whatever the home now has of those is the new identity's.
const CLEARED: &str = "cleared";
const MAX_KEYS_LENGTH: usize = 1 << 16;

fn next_dir(paths: &Paths) -> PathBuf {
    paths.home.join("next")
}

/// The paths for writing the new identity into `dir`, which must be inside the home.
pub fn staging(paths: &Paths, dir: &Path) -> Paths {
    Paths { home: dir.to_owned(), config: paths.config.clone() }
}

/// Has the staged identity back up the folders that were chosen for the present one.
pub fn keep_folders(disk: &dyn Disk, paths: &Paths, staged: &Paths) -> io::Result<()> {
    let folders: Option<Folders> = saved::load(disk, &paths.home.join("folders.json"))?;
    saved::save(disk, &staged.home.join("folders.json"), &folders.unwrap_or_default())
}

pub fn commit(disk: &dyn Disk, paths: &Paths, staged: &Path) -> io::Result<()> {
    disk.rename_durably(staged, &next_dir(paths))
}

/// Whether the home still has the old identity, though a new one has been committed.
pub fn is_pending(disk: &dyn Disk, paths: &Paths) -> bool {
    disk.length(&staging(paths, &next_dir(paths)).keys()).is_ok()
}

/// Moves a committed identity into place, if there is one. The caller must hold the work lock.
pub fn finish(env: &Arc<Env>, paths: &Paths) -> io::Result<()> {
    let disk = &*env.disk;
    let next = staging(paths, &next_dir(paths));
    if is_pending(disk, paths) {
        if optional(disk.length(&next.home.join(CLEARED)))?.is_none() {
            set_aside(env, paths)?;
            disk.write_durably(&next.home.join(CLEARED), &[])?;
        }
        move_files(disk, &next.home, &paths.home)?;
        disk.rename_durably(&next.keys(), &paths.keys())?;
        note_typed_phrase(env, paths);
    }
    optional(disk.remove_tree(&next.home))?;
    Ok(())
}

fn set_aside(env: &Env, paths: &Paths) -> io::Result<()> {
    let disk = &*env.disk;
    // One identity can come and go more than once, but an installation cannot.
    let name = Me::load(env, paths)?.installation.hex();
    let aside = staging(paths, &paths.home.join("replaced").join(name));
    disk.ensure_dir(&aside.home)?;
    let keys = Zeroizing::new(disk.read(&paths.keys(), MAX_KEYS_LENGTH)?);
    disk.write_durably(&aside.keys(), &[&keys])?;
    disk.discard(&paths.search())?;
    move_files(disk, &paths.home, &aside.home)
}

fn move_files(disk: &dyn Disk, from: &Path, to: &Path) -> io::Result<()> {
    disk.ensure_dir(&to.join("state"))?;
    for name in IDENTITYS_FILES {
        optional(disk.rename_durably(&from.join(name), &to.join(name)))?;
    }
    optional(disk.sync_dir(&from.join("state")))?;
    disk.sync_dir(from)
}

/// Someone who has typed the phrase has it written down. If this fails, they are only asked again.
pub fn note_typed_phrase(env: &Arc<Env>, paths: &Paths) {
    let confirm = |notes: &mut Notes| {
        notes.phrase_confirmed = true;
        notes.watch.clear();
    };
    let _ = Saved::open(env.disk.clone(), paths.notes()).and_then(|notes| notes.update(confirm));
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::format::phrase::Phrase;

    fn write_identity(paths: &Paths, seed: u8, files: &[&str]) {
        let me = Me::new("ada".into(), Phrase::from_secret([seed; 32]), [seed; 32], 1, 0).unwrap();
        me.save(&Env::real(), paths).unwrap();
        fs::create_dir_all(paths.state()).unwrap();
        files.iter().for_each(|name| fs::write(paths.home.join(name), [seed]).unwrap());
    }

    #[test]
    fn a_change_of_identity_goes_on_after_any_step_and_keeps_the_old_files() {
        for step in 0..4 {
            let (env, dir) = (Env::real(), tempfile::tempdir().unwrap());
            let paths = Paths::within(dir.path().into());
            let staged = staging(&paths, &dir.path().join("staged"));
            write_identity(&paths, 1, &["friends.json", "state/ledger"]);
            write_identity(&staged, 2, &["friends.json", "folders.json"]);
            let aside = Me::load(&env, &paths).unwrap().installation.hex();
            let aside = Paths::within(paths.home.join("replaced").join(aside));
            commit(&*env.disk, &paths, &staged.home).unwrap();
            let next = next_dir(&paths);
            if step > 0 {
                set_aside(&env, &paths).unwrap();
            }
            if step > 1 {
                fs::write(next.join(CLEARED), "").unwrap();
            }
            if step > 2 {
                fs::rename(next.join("friends.json"), paths.home.join("friends.json")).unwrap();
            }
            finish(&env, &paths).unwrap();

            let read = |home: &Paths, name: &str| fs::read(home.home.join(name)).ok();
            assert_eq!(Me::load(&env, &paths).unwrap().phrase.secret(), &[2; 32]);
            assert_eq!(Me::load(&env, &aside).unwrap().phrase.secret(), &[1; 32]);
            assert_eq!(read(&paths, "friends.json"), Some(vec![2]));
            assert_eq!(read(&paths, "state/ledger"), None);
            assert_eq!(read(&aside, "friends.json"), Some(vec![1]));
            assert!(!next.exists());
        }
    }
}
