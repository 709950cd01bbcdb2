//! Patterns that pick paths from a snapshot.

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use super::error::{PatternError, invalid};
use crate::format::tree;
use crate::sys::as_path;

/// Globs over paths in a snapshot. One with no slash matches a name at any depth.
pub struct Globs {
    set: GlobSet,
    /// Each pattern is also taken literally, so that a name such as `photo [1].jpg` matches itself.
    literals: Vec<Literal>,
    /// Why some pattern can match only literally. That is an error if nothing has such a name.
    pub flaw: Option<PatternError>,
    /// Some pattern starts with a slash.
    pub is_absolute: bool,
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
        let mut flaw = None;
        for pattern in patterns {
            let relative = tree::names(pattern).collect::<Vec<_>>().join(&b'/');
            let is_anchored =
                pattern.starts_with(b"/") || pattern.starts_with(b"./") || relative.contains(&b'/');
            literals.push(Literal { text: relative.clone(), is_anchored });
            // A pattern that is not UTF-8 can match only literally.
            let Ok(text) = str::from_utf8(&relative) else { continue };
            let glob = if is_anchored { text.to_owned() } else { format!("**/{text}") };
            let glob = GlobBuilder::new(&glob)
                .literal_separator(true)
                .case_insensitive(ignore_case)
                .build();
            match glob {
                Ok(glob) => {
                    set.add(glob);
                }
                Err(error) => flaw = Some(invalid(text, error.kind())),
            }
        }
        let is_absolute = patterns.iter().any(|pattern| pattern.starts_with(b"/"));
        Ok(Self {
            is_absolute,
            set: set.build().map_err(|error| invalid("", error))?,
            literals,
            flaw,
        })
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
