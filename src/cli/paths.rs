//! Completes the paths and patterns that users type, with what only their own command knows: its
//! working directory and their home folder.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use crate::format::tree;
use crate::owner::restore::TypedPath;
use crate::sys;

/// The working directory as the shell shows it, which may lead through links.
pub fn working_directory() -> Option<PathBuf> {
    let shown = std::env::var_os("PWD").map(PathBuf::from).filter(|path| path.is_absolute());
    let is_here = |path: &PathBuf| sys::file_id(path) == sys::file_id(Path::new("."));
    shown.filter(is_here).or_else(|| std::env::current_dir().ok())
}

/// Follows the links on the way to a path, as far as that way exists.
fn with_real_parents(path: &Path) -> Option<PathBuf> {
    path.ancestors()
        .skip(usize::from(path.file_name().is_some()))
        .find_map(|above| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?)))
}

pub fn typed_path(typed: &Path) -> io::Result<TypedPath> {
    let path = sys::expand(typed);
    // The working directory may be the very thing that has been deleted.
    let here = working_directory().or_else(|| std::env::var_os("PWD").map(PathBuf::from));
    let written = match here {
        Some(here) => here.join(&path),
        None => std::path::absolute(&path)?,
    };
    let mut absolute = vec![written.clone()];
    absolute.extend(with_real_parents(&written));
    // Where `..` leads depends on the links before it.
    if path.components().any(|part| part.as_os_str() == "..") {
        absolute.drain(..absolute.len() - 1);
    }
    let is_from_here = path.starts_with(".") || path.starts_with("..");
    Ok(TypedPath {
        typed: sys::path_bytes(typed),
        absolute: absolute.iter().map(|path| tree::tidy(&sys::path_bytes(path))).collect(),
        is_definite: path.is_absolute() || is_from_here || path.symlink_metadata().is_ok(),
    })
}

/// Gives a pattern `/` between its names, and expands a leading `~/`, which no shell does inside
/// quotes.
pub fn pattern(typed: OsString) -> Vec<u8> {
    let pattern = sys::path_bytes(typed.as_ref());
    if pattern.starts_with(b"~/") {
        return sys::path_bytes(&sys::expand(typed.as_ref()));
    }
    pattern
}
