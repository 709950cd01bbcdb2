//! Comparing names as Windows and macOS do.

use unicode_normalization::UnicodeNormalization;

use super::tree;

/// The same for all names that some file system takes for one: those that differ only in case, or
/// in whether an accent is a character of its own.
pub fn folded(name: &[u8]) -> Vec<u8> {
    if name.is_ascii() {
        return name.to_ascii_uppercase();
    }
    let mut folded = Vec::new();
    for chunk in name.utf8_chunks() {
        let letters = chunk.valid().nfd().flat_map(char::to_lowercase).flat_map(char::to_uppercase);
        folded.extend(letters.nfd().collect::<String>().bytes());
        folded.extend(chunk.invalid());
    }
    folded
}

/// The part of `path` that is below `directory`, however the two spell the names that they share.
pub fn below_loosely(directory: &[u8], path: &[u8]) -> Option<Vec<u8>> {
    let mut names = tree::names(path);
    let is_next = |name| names.next().is_some_and(|next| folded(next) == folded(name));
    tree::names(directory).all(is_next).then(|| names.collect::<Vec<_>>().join(&b'/'))
}
