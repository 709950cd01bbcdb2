//! Proposes where a recovered folder should go. The user's name, and so their home folder, may not
//! be what it was on the old computer.

use std::path::{Path, PathBuf};

use crate::sys;

/// The folders in which users have their homes.
const HOMES: [&str; 2] = ["home", "Users"];

/// Splits a path into the home folder that it seems to be in, and the rest.
fn split_home(path: &Path) -> Option<(&Path, &Path)> {
    let is_home = |above: &&Path| {
        let parent = above.parent().and_then(Path::file_name);
        *above == Path::new("/root")
            || parent.is_some_and(|name| HOMES.iter().any(|it| name == *it))
    };
    let home = path.ancestors().filter(is_home).last()?;
    Some((home, path.strip_prefix(home).ok()?))
}

/// `is_usable` says whether a folder is there, and this user may write in it.
pub fn propose(name: &str, old: &Path, home: &Path, is_usable: impl Fn(&Path) -> bool) -> PathBuf {
    if old.starts_with(home) && home.parent().is_some() {
        return old.to_owned();
    }
    let new = match split_home(old) {
        Some((old_home, _)) if is_usable(old_home) => old.to_owned(),
        Some((_, rest)) => sys::below(home, &sys::path_bytes(rest)),
        // The folder above it could be the empty mount point of a disk that is gone.
        None if is_usable(old) => old.to_owned(),
        None => sys::below(home, name.as_bytes()),
    };
    new.components().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_follows_its_user_to_the_new_home() {
        let is_usable =
            |path: &Path| ["/home/shared", "/srv/music", "/mnt"].map(Path::new).contains(&path);
        for (old, new) in [
            ("/home/ada/Pictures/2026", "/home/ada/Pictures/2026"),
            ("/home/lovelace/Pictures/2026", "/home/ada/Pictures/2026"),
            ("/var/home/lovelace/work/home/plans", "/home/ada/work/home/plans"),
            ("/Users/lovelace", "/home/ada"),
            ("C:/Users/lovelace/Pictures", "/home/ada/Pictures"),
            ("D:/Photos", "/home/ada/name"),
            ("/root/notes", "/home/ada/notes"),
            ("/home/shared/films", "/home/shared/films"),
            ("/srv/music", "/srv/music"),
            ("/mnt/photos", "/home/ada/name"),
        ] {
            assert_eq!(
                propose("name", old.as_ref(), "/home/ada".as_ref(), is_usable),
                Path::new(new)
            );
        }
    }
}
