//! Completes the paths that users type.

use std::io;
use std::path::{Component, Path, PathBuf};

use super::{IGNORES_SPELLING, path_bytes, path_from};
use crate::format::spelling::folded;

/// Expands a leading `~`, which no shell does inside quotes, after `=` or in a settings file.
pub fn expand(path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => path.to_owned(),
    }
}

/// Makes a path absolute. Its links are kept, since the user may point them elsewhere later. The
/// exception is a path with `..` in it, whose meaning depends on where the links lead.
pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    let path: PathBuf = std::path::absolute(expand(path))?.components().collect();
    let has_parent_step = path.components().any(|part| part == Component::ParentDir);
    Ok(respelled(if has_parent_step { path.canonicalize().unwrap_or(path) } else { path }))
}

/// Spells an absolute path as the disk does, so that `c:\photos` and `C:\Photos` are one folder.
pub fn respelled(path: PathBuf) -> PathBuf {
    let as_on_disk = |above: &Path| {
        let real = path_bytes(&above.canonicalize().ok()?);
        let rest = path.strip_prefix(above).ok()?;
        let whole = || path_from(&real).components().chain(rest.components()).collect();
        // It differs in more than spelling if there is a link on the way.
        (folded(&real) == folded(&path_bytes(above))).then(whole)
    };
    let may_differ = IGNORES_SPELLING && path.is_absolute();
    path.ancestors().filter(|_| may_differ).find_map(as_on_disk).unwrap_or_else(|| path.clone())
}
