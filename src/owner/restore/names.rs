//! Other names for files: where the target cannot take their own, and for what a restore replaces.
//!
//! File systems differ too much to be known by their type, so each doubtful thing about a name is
//! tried once on each. A changed name has a hash of the real one in it. So it is the same in every
//! run, and is no other file's name.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io;

use crate::format::spelling::folded;
use crate::format::{sqlite, windows_names};
use crate::sys::Dir;

/// No file system is known to refuse a name for its length if it has at most this many bytes.
const SAFE_LENGTH: usize = 100;
const USUAL_LIMIT: usize = 255;
/// A longer ending is not taken for an extension.
const MAX_EXTENSION: usize = 12;
const PROBE_DIR: &[u8] = b".p2pbackup-probe";

/// Splits off the ending that makes a name that of a database's log or index.
fn split_log(name: &[u8]) -> (&[u8], &[u8]) {
    let mut suffixes = sqlite::LOGS.iter().chain([&sqlite::INDEX]);
    let main = suffixes.find_map(|suffix| name.strip_suffix(*suffix));
    name.split_at(main.unwrap_or(name).len())
}

/// Puts `mark` before a name's extension, and cuts the rest down so that all fits in `limit` bytes.
pub fn marked(name: &[u8], mark: &str, limit: usize) -> Vec<u8> {
    let dot = name.iter().rposition(|byte| *byte == b'.');
    let dot = dot.filter(|dot| *dot > 0 && name.len() - dot <= MAX_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut length = stem.len().min(limit.saturating_sub(mark.len() + extension.len()));
    // The cut must not fall inside a character.
    while length > 0 && stem.get(length).is_some_and(|byte| byte & 0xc0 == 0x80) {
        length -= 1;
    }
    [&stem[..length], mark.as_bytes(), extension].concat()
}

/// The names in one directory, to find those that differ only in case or Unicode form.
#[derive(Default)]
pub struct Siblings {
    hasher: RandomState,
    /// For each folded name, the first name that gave it. Both are hashed.
    first_spellings: HashMap<u64, u64>,
}

impl Siblings {
    /// Returns true if this name is the twin of an earlier one. A log is one whenever its database
    /// is, since under its own name it would belong to the other database.
    pub fn add(&mut self, name: &[u8]) -> bool {
        let (main, log) = split_log(name);
        let is_twin = self.is_spelled_otherwise(name);
        (!log.is_empty() && self.is_spelled_otherwise(main)) || is_twin
    }

    fn is_spelled_otherwise(&mut self, name: &[u8]) -> bool {
        let spelling = self.hasher.hash_one(name);
        let first = self.first_spellings.entry(self.hasher.hash_one(folded(name)));
        *first.or_insert(spelling) != spelling
    }
}

/// Something about a name that a file system may not take.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Doubt {
    Character(char),
    NotUtf8,
    /// It is not UTF-8, but could be from Windows.
    HalfPair,
    /// Its last character, which some drop.
    Ending(char),
    /// In bytes, and in characters.
    Length(usize, usize),
    Device,
    /// It could be the short name of another file.
    ShortName,
    /// Another name differs only in case.
    CaseTwin,
    /// Another name differs only in Unicode form.
    FormTwin,
}

impl Doubt {
    /// A name to try, and another that must not then exist.
    fn sample(self, name: &[u8]) -> (Vec<u8>, &'static [u8]) {
        match self {
            Self::Character(character) => (format!("a{character}b").into(), b"a"),
            Self::NotUtf8 => (b"a\xffb".into(), "a\u{fffd}b".as_bytes()),
            Self::HalfPair => (b"a\xed\xa0\x80b".into(), "a\u{fffd}b".as_bytes()),
            Self::Ending(character) => (format!("a{character}").into(), b"a"),
            Self::Length(..) => (name.into(), b"a"),
            Self::Device => (b"CON".into(), b"a"),
            Self::ShortName => (b"a-long-name".into(), b"A-LONG~1"),
            Self::CaseTwin => (b"A".into(), b"a"),
            Self::FormTwin => ("e\u{301}".into(), "\u{e9}".as_bytes()),
        }
    }

    fn is_usually_refused(self, has_windows_rules: bool) -> bool {
        match self {
            Self::Character(it) => has_windows_rules && windows_names::is_refused(it),
            Self::Length(_, characters) if has_windows_rules => characters > USUAL_LIMIT,
            Self::Length(bytes, _) => bytes > USUAL_LIMIT,
            Self::HalfPair => has_windows_rules && !cfg!(windows),
            Self::Device | Self::ShortName => cfg!(windows),
            Self::NotUtf8 | Self::Ending(_) | Self::CaseTwin | Self::FormTwin => has_windows_rules,
        }
    }
}

fn is_harmless(character: char) -> bool {
    character.is_ascii_alphanumeric() || "._- ".contains(character)
}

/// Where names are to be made.
#[derive(Clone, Copy)]
pub enum Ground<'a> {
    Real(&'a Dir),
    /// A dry run may write nothing, so it goes by whether the rules of Windows are likely.
    Guessed(bool),
}

/// What has been found out about each device.
#[derive(Default)]
pub struct Names(HashMap<(u64, Doubt), bool>);

impl Names {
    /// Whether every file system takes this name.
    pub fn is_plain(name: &[u8]) -> bool {
        name.len() <= SAFE_LENGTH
            && name.iter().all(|byte| is_harmless(char::from(*byte)))
            && !matches!(name.last(), Some(b'.' | b' '))
            && !windows_names::is_device(split_log(name).0)
    }

    /// The name to use in place of `name`, if the file system cannot take that.
    pub fn changed(&mut self, ground: Ground, name: &[u8], is_twin: bool) -> Option<Vec<u8>> {
        let (main, log) = split_log(name);
        let mut refuses = |doubt, name: &[u8]| self.refuses(ground, doubt, name);
        let is_from_windows = windows_names::to_wide(main).is_some();
        let not_utf8 = if is_from_windows { Doubt::HalfPair } else { Doubt::NotUtf8 };
        let mut fitted = Vec::new();
        if windows_names::is_device(main) && refuses(Doubt::Device, b"") {
            fitted.push(b'_');
        }
        for piece in main.utf8_chunks() {
            for character in piece.valid().chars() {
                let is_refused =
                    !is_harmless(character) && refuses(Doubt::Character(character), b"");
                fitted.extend(if is_refused { '_' } else { character }.to_string().bytes());
            }
            let is_refused = !piece.invalid().is_empty() && refuses(not_utf8, b"");
            fitted.extend(if is_refused { b"_" } else { piece.invalid() });
        }
        if let Some(last @ (b'.' | b' ')) = fitted.last_mut()
            && refuses(Doubt::Ending(char::from(*last)), b"")
        {
            *last = b'_';
        }
        let whole = [&fitted, log].concat();
        let length = Doubt::Length(whole.len(), String::from_utf8_lossy(&whole).chars().count());
        let is_too_long = whole.len() > SAFE_LENGTH && refuses(length, &whole);
        let is_taken = (is_twin
            && (refuses(Doubt::CaseTwin, b"") || refuses(Doubt::FormTwin, b"")))
            || (windows_names::is_like_short_name(main) && refuses(Doubt::ShortName, b""));
        if fitted == main && !is_too_long && !is_taken {
            return None;
        }
        // A database's logs get the same mark as it does, so that they still belong to it.
        let mark = format!("~{}", &blake3::hash(main).to_hex()[..8]);
        Some([&marked(&fitted, &mark, SAFE_LENGTH), log].concat())
    }

    fn refuses(&mut self, ground: Ground, doubt: Doubt, name: &[u8]) -> bool {
        let dir = match ground {
            Ground::Real(dir) => dir,
            Ground::Guessed(has_windows_rules) => {
                return doubt.is_usually_refused(has_windows_rules);
            }
        };
        let Ok(device) = dir.device() else { return false };
        if let Some(known) = self.0.get(&(device, doubt)) {
            return *known;
        }
        // Where nothing can be made, the file itself will fail with the real cause.
        let Ok(is_refused) = probe(dir, doubt.sample(name)) else { return false };
        self.0.insert((device, doubt), is_refused);
        is_refused
    }
}

/// Returns true if a file cannot be made under `name`, or shows up as `other` too.
fn probe(dir: &Dir, (name, other): (Vec<u8>, &[u8])) -> io::Result<bool> {
    let place = dir.make_dir(PROBE_DIR).or_else(|_| dir.child(PROBE_DIR))?;
    let try_it = || {
        place.create(other)?;
        place.remove(other)?;
        Ok(place.create(&name).is_err() || place.stat(other)?.is_some())
    };
    let is_refused = try_it();
    let _ = place.remove(&name);
    let _ = dir.remove_empty_dir(PROBE_DIR);
    is_refused
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn only_names_that_cannot_be_taken_are_changed_and_none_becomes_another() {
        let changed = |name: &[u8], is_twin| {
            let name = Names::default().changed(Ground::Guessed(true), name, is_twin)?;
            Some(String::from_utf8(name).unwrap())
        };
        assert_eq!(changed("caf\u{e9} (1).txt".as_bytes(), false), None);
        let long = "\u{e9}".repeat(300);
        let odd: [&[u8]; 6] = [b"a:b.db", b"a?b.db", b"a\xffb.db", b"a.", b"a ", long.as_bytes()];
        let names: HashSet<String> = odd.iter().map(|name| changed(name, false).unwrap()).collect();
        assert_eq!(names.len(), odd.len());
        assert!(names.iter().all(|name| changed(name.as_bytes(), false).is_none()));
        assert_eq!(changed(b"a:b.db-wal", false), changed(b"a:b.db", false).map(|it| it + "-wal"));
        assert!(changed(b"readme.txt", true).unwrap().ends_with(".txt"));
    }

    #[test]
    fn names_are_twins_if_they_differ_only_in_case_or_unicode_form() {
        let are_twins = |first: &[u8], second: &[u8]| {
            let mut siblings = Siblings::default();
            !siblings.add(first) && siblings.add(second)
        };
        assert!(are_twins("caf\u{e9}".as_bytes(), "CAFE\u{301}".as_bytes()));
        assert!(are_twins("\u{212a}".as_bytes(), b"k"));
        assert!(are_twins(b"a\xed\xa0\x80", b"A\xed\xa0\x80"));
        assert!(are_twins(b"Notes.db", b"notes.db-wal") && are_twins(b"Notes.db-wal", b"notes.db"));
        assert!(!are_twins(b"notes.db", b"notes.db-wal"));
        assert!(!are_twins("caf\u{e9}".as_bytes(), b"cafe") && !are_twins(b"a\xfe", b"a\xff"));
    }
}
