//! Completes the paths that users type.

use std::io;
use std::path::{Component, Path, PathBuf};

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
    Ok(if has_parent_step { path.canonicalize().unwrap_or(path) } else { path })
}
