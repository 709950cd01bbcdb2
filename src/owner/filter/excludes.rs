//! The patterns that the user has set for leaving files out of one folder, in gitignore syntax.

use std::sync::atomic::{AtomicBool, Ordering};

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::error::{PatternError, invalid};
use crate::sys::{CACHES_AND_TRASH, as_path};

/// Writes a name or a path so that no character in it has a special meaning.
pub(super) fn escaped(text: &str) -> String {
    let last = text.chars().count().saturating_sub(1);
    let mut pattern = String::new();
    for (position, character) in text.chars().enumerate() {
        let is_special = r"*?[]{}\".contains(character)
            || (position == 0 && "#!".contains(character))
            || (position == last && character == ' ');
        if is_special {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern
}

/// Adds a pattern. One with brackets is also taken literally, so that a name such as
/// `Photos [2020]` matches itself.
pub(super) fn add_pattern(to: &mut GitignoreBuilder, pattern: &str) -> Result<(), PatternError> {
    let (sign, body) = pattern.strip_prefix('!').map_or(("", pattern), |body| ("!", body));
    if body.contains(['[', '{']) && !body.contains('\\') {
        let literal = escaped(body.trim_end()).replace(r"\*", "*").replace(r"\?", "?");
        let _ = to.add_line(None, &format!("{sign}{literal}"));
    }
    to.add_line(None, pattern).map(drop).map_err(|error| invalid(pattern, error))
}

fn compile(patterns: &[String]) -> Result<Gitignore, PatternError> {
    let mut builder = GitignoreBuilder::new(".");
    for pattern in patterns {
        add_pattern(&mut builder, pattern)?;
    }
    builder.build().map_err(|error| invalid(&patterns.join(" "), error))
}

/// One pattern on its own, to tell whether it is of any use.
struct Single {
    text: String,
    set: Gitignore,
    has_matched: AtomicBool,
}

pub struct Excludes {
    all: Gitignore,
    singles: Vec<Single>,
}

impl Excludes {
    pub fn new(patterns: &[String]) -> Result<Self, PatternError> {
        let single = |text: &String| {
            let set = compile(std::slice::from_ref(text))?;
            Ok(Single { text: text.clone(), set, has_matched: AtomicBool::new(false) })
        };
        let singles = patterns.iter().map(single).collect::<Result<_, _>>()?;
        Ok(Self { all: compile(patterns)?, singles })
    }

    pub fn matches(&self, path: &[u8], is_dir: bool) -> bool {
        let found = self.all.matched(as_path(path), is_dir);
        if !found.is_none() {
            for single in &self.singles {
                let is_known = single.has_matched.load(Ordering::Relaxed);
                if !is_known && !single.set.matched(as_path(path), is_dir).is_none() {
                    single.has_matched.store(true, Ordering::Relaxed);
                }
            }
        }
        found.is_ignore()
    }

    /// Whether a directory at this path would be left out. That does not count as a match.
    pub fn would_match_directory(&self, path: &[u8]) -> bool {
        self.all.matched(as_path(path), true).is_ignore()
    }

    /// The patterns that have matched none of the paths so far. Those that p2pbackup offers for a
    /// home folder are not named, since no home has all of those places.
    pub fn unmatched(&self) -> Vec<String> {
        let is_offered =
            |text: &String| CACHES_AND_TRASH.iter().any(|it| text.ends_with(&format!("/{it}/")));
        let unused = self.singles.iter().filter(|it| !it.has_matched.load(Ordering::Relaxed));
        unused.map(|single| single.text.clone()).filter(|text| !is_offered(text)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_are_a_class_and_also_themselves() {
        let excludes = Excludes::new(&["v[12].*".into(), "*.o".into(), "a.o".into(), "x".into()]);
        let excludes = excludes.unwrap();
        assert!(excludes.matches(b"d/v1.txt", false) && excludes.matches(b"d/v[12].txt", false));
        assert!(excludes.matches(b"a.o", false) && !excludes.matches(b"v3.txt", false));
        assert_eq!(excludes.unmatched(), ["x"]);
    }
}
