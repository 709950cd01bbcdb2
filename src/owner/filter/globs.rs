//! Patterns that pick paths from a snapshot.

use std::borrow::Cow;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use unicode_normalization::UnicodeNormalization;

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
    ignores_case: bool,
    /// The characters beyond ASCII that the patterns have.
    wide: String,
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
        let patterns: Vec<_> = patterns.iter().map(|it| folded(it, ignore_case)).collect();
        for pattern in &patterns {
            let relative = tree::names(pattern).collect::<Vec<_>>().join(&b'/');
            let is_anchored =
                pattern.starts_with(b"/") || pattern.starts_with(b"./") || relative.contains(&b'/');
            literals.push(Literal { text: relative.clone(), is_anchored });
            // A pattern that is not UTF-8 can match only literally.
            let Ok(text) = str::from_utf8(&relative) else { continue };
            let glob = if is_anchored { text.to_owned() } else { format!("**/{text}") };
            let glob = GlobBuilder::new(&glob)
                .backslash_escape(true)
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
            ignores_case: ignore_case,
            wide: String::from_utf8_lossy(&patterns.concat()).replace(|it: char| it.is_ascii(), ""),
            set: set.build().map_err(|error| invalid("", error))?,
            literals,
            flaw,
        })
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        let path = folded(path, self.ignores_case);
        self.literals.iter().any(|literal| literal.matches(&path))
            || self.set.is_match(as_path(&path))
            || self.narrowed(&path).is_some_and(|narrow| self.set.is_match(narrow))
    }

    /// To globset, `?` is one byte. This makes each character that no pattern names one byte long.
    fn narrowed(&self, path: &[u8]) -> Option<String> {
        let text = str::from_utf8(path).ok().filter(|text| !text.is_ascii())?;
        Some(text.replace(|it: char| !it.is_ascii() && !self.wide.contains(it), "\u{1}"))
    }
}

/// globset ignores the case of ASCII letters alone, so the others are lowered on both sides. They
/// are also composed, since a Mac may store an accent as a character of its own.
fn folded(text: &[u8], ignore_case: bool) -> Cow<'_, [u8]> {
    if !ignore_case || text.is_ascii() {
        return text.into();
    }
    let mut lower = Vec::new();
    for chunk in text.utf8_chunks() {
        // One by one, since a whole word's last sigma would be lowered differently.
        let letters = chunk.valid().nfc().flat_map(char::to_lowercase);
        lower.extend(letters.collect::<String>().replace('ς', "σ").bytes());
        lower.extend(chunk.invalid());
    }
    lower.into()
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

    #[test]
    fn case_and_single_characters_are_not_only_those_of_ascii() {
        let finds = |pattern: &str, path: &str| {
            Globs::new(&[pattern.into()], true).unwrap().matches(path.as_bytes())
        };
        assert!(finds("*übersicht*", "a/Übersicht.TXT") && finds("ОТЧЁТ.*", "отчёт.odt"));
        assert!(finds("*ΟΔΟΣ*", "οδος.jpg") && finds("a[1.txt", "a[1.txt"));
        assert!(finds("?bersicht", "Übersicht") && finds("gr??e-ü", "Größe-Ü"));
        assert!(finds("*übersicht*", "U\u{308}bersicht"));
        assert!(!finds("*übersicht*", "Ubersicht"));
    }
}
