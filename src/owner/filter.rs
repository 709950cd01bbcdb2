//! What to leave out of a backup, and what to pick for a restore.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::format::escape::shown;
use crate::format::tree;
use crate::sys::Source;

pub const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";

#[derive(Debug, thiserror::Error)]
#[error("the pattern \"{}\" is not valid: {reason}", shown(.pattern))]
pub struct PatternError {
    pattern: String,
    reason: String,
}

fn bad(pattern: &str, reason: impl ToString) -> PatternError {
    PatternError { pattern: pattern.to_owned(), reason: shown(reason.to_string()) }
}

fn as_path(path: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(path))
}

/// A folder's own patterns, in gitignore syntax. No file in the folder adds to them.
pub struct Excludes(Gitignore);

impl Excludes {
    pub fn new(patterns: &[String]) -> Result<Self, PatternError> {
        let mut builder = GitignoreBuilder::new(".");
        for pattern in patterns {
            builder.add_line(None, pattern).map_err(|error| bad(pattern, error))?;
        }
        builder.build().map(Self).map_err(|error| bad(&patterns.join(" "), error))
    }

    pub fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        !self.0.is_empty() && self.0.matched(as_path(path), is_dir).is_ignore()
    }
}

/// Whether a directory with a `CACHEDIR.TAG` really declares itself a cache.
pub fn is_cache(source: &dyn Source, directory: &[u8]) -> bool {
    let (tag, mut start) = (tree::join(directory, CACHE_TAG), Vec::new());
    source.stat(&tag).is_ok_and(|stat| stat.entry.is_file())
        && source
            .open(&tag)
            .and_then(|file| file.read_into(0, CACHE_SIGNATURE.len(), &mut start))
            .is_ok()
        && start == CACHE_SIGNATURE
}

/// Globs over paths in a snapshot. One with no slash matches a name at any depth.
pub struct Globs {
    set: GlobSet,
    /// A name such as `photo [1].jpg` also matches itself. With whether it must be the whole path.
    literal: Vec<(Vec<u8>, bool)>,
}

impl Globs {
    pub fn new(patterns: &[Vec<u8>], ignore_case: bool) -> Result<Self, PatternError> {
        let (mut set, mut literal) = (GlobSetBuilder::new(), Vec::new());
        for pattern in patterns {
            let pattern = pattern.strip_suffix(b"/").unwrap_or(pattern);
            let inner =
                pattern.strip_prefix(b"./").or(pattern.strip_prefix(b"/")).unwrap_or(pattern);
            literal.push((inner.to_vec(), pattern.contains(&b'/')));
            let Ok(text) = str::from_utf8(inner) else { continue };
            let glob = if pattern.contains(&b'/') { text.to_owned() } else { format!("**/{text}") };
            let glob = GlobBuilder::new(&glob)
                .literal_separator(true)
                .case_insensitive(ignore_case)
                .build();
            set.add(glob.map_err(|error| bad(text, error.kind()))?);
        }
        Ok(Self { set: set.build().map_err(|error| bad("", error))?, literal })
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        let is_named = |(name, is_path): &(Vec<u8>, bool)| {
            name == if *is_path { path } else { tree::split(path).1 }
        };
        self.literal.iter().any(is_named) || self.set.is_match(as_path(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_pattern_without_a_slash_matches_at_any_depth() {
        let matches = |pattern: &str, path: &str| {
            Globs::new(&[pattern.into()], false).unwrap().matches(path.as_bytes())
        };
        assert!(matches("notes [1]", "a/b/notes [1]") && matches("/notes [1]", "notes [1]"));
        assert!(!matches("/notes", "a/b/notes"));
    }
}
