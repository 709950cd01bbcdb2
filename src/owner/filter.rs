//! Path patterns: what to leave out of a backup, and what to pick from a snapshot.

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::format::escape::shown;
use crate::format::tree;
use crate::sys::{Source, as_path};

/// The name of the file by which a directory declares that it holds only a cache.
pub const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
/// What that file must start with, by the Cache Directory Tagging Specification.
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";

#[derive(Debug, thiserror::Error)]
#[error("the pattern \"{}\" is not valid: {reason}", shown(.pattern))]
pub struct PatternError {
    pattern: String,
    reason: String,
}

fn invalid(pattern: &str, reason: impl ToString) -> PatternError {
    PatternError { pattern: pattern.to_owned(), reason: shown(reason.to_string()) }
}

/// The patterns that the user has set for leaving files out of one folder, in gitignore syntax.
/// Files such as `.gitignore` inside the folder are not read.
pub struct Excludes(Gitignore);

impl Excludes {
    pub fn new(patterns: &[String]) -> Result<Self, PatternError> {
        let mut builder = GitignoreBuilder::new(".");
        for pattern in patterns {
            builder.add_line(None, pattern).map_err(|error| invalid(pattern, error))?;
        }
        builder.build().map(Self).map_err(|error| invalid(&patterns.join(" "), error))
    }

    pub fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        !self.0.is_empty() && self.0.matched(as_path(path), is_dir).is_ignore()
    }
}

/// Whether a directory with a `CACHEDIR.TAG` really declares itself a cache.
pub fn is_cache(source: &dyn Source, directory: &[u8]) -> bool {
    let tag = tree::join(directory, CACHE_TAG);
    if !source.stat(&tag).is_ok_and(|stat| stat.entry.is_file()) {
        return false;
    }
    let Ok(file) = source.open(&tag) else { return false };
    let mut start = Vec::new();
    file.read_into(0, CACHE_SIGNATURE.len(), &mut start).is_ok() && start == CACHE_SIGNATURE
}

/// Globs over paths in a snapshot. One with no slash matches a name at any depth.
pub struct Globs {
    set: GlobSet,
    /// Each pattern is also taken literally, so that a name such as `photo [1].jpg` matches itself.
    literals: Vec<Literal>,
}

struct Literal {
    text: Vec<u8>,
    /// Whether it must match the whole path, and not just the last name.
    is_anchored: bool,
}

impl Literal {
    fn matches(&self, path: &[u8]) -> bool {
        let compared = if self.is_anchored { path } else { tree::split(path).1 };
        self.text == compared
    }
}

impl Globs {
    pub fn new(patterns: &[Vec<u8>], ignore_case: bool) -> Result<Self, PatternError> {
        let mut set = GlobSetBuilder::new();
        let mut literals = Vec::new();
        for pattern in patterns {
            let pattern = pattern.strip_suffix(b"/").unwrap_or(pattern);
            let is_anchored = pattern.contains(&b'/');
            let relative =
                pattern.strip_prefix(b"./").or(pattern.strip_prefix(b"/")).unwrap_or(pattern);
            literals.push(Literal { text: relative.to_vec(), is_anchored });
            // A pattern that is not UTF-8 can match only literally.
            let Ok(text) = str::from_utf8(relative) else { continue };
            let glob = if is_anchored { text.to_owned() } else { format!("**/{text}") };
            let glob = GlobBuilder::new(&glob)
                .literal_separator(true)
                .case_insensitive(ignore_case)
                .build();
            set.add(glob.map_err(|error| invalid(text, error.kind()))?);
        }
        Ok(Self { set: set.build().map_err(|error| invalid("", error))?, literals })
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        self.literals.iter().any(|literal| literal.matches(path))
            || self.set.is_match(as_path(path))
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
