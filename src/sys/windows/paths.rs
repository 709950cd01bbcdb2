//! Converts paths to and from the bytes in which they are stored: WTF-8, with `/` between names.
//!
//! Stored bytes may come from any system. Invariant: no stored name ever becomes a separator, a
//! drive, a stream or a device.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use crate::format::spelling::folded;
use crate::format::{tree, windows_names};
use crate::sys::FileId;

/// With this in front, Windows takes a path as it is, and at any length.
const VERBATIM: &str = r"\\?\";
/// Added to a character that Windows refuses, this gives one for private use, as WSL does.
const PRIVATE_USE: u32 = 0xf000;

pub(super) fn name_bytes(name: &OsStr) -> Vec<u8> {
    windows_names::from_wide(name.encode_wide())
}

fn os_string(bytes: &[u8]) -> Option<OsString> {
    windows_names::to_wide(bytes).map(|wide| OsString::from_wide(&wide))
}

/// The bytes in which a path is stored.
pub fn path_bytes(path: &Path) -> Vec<u8> {
    let mut bytes = name_bytes(path.as_os_str());
    bytes.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
    match &bytes[..] {
        [b'/', b'/', b'?', b'/', b'U', b'N', b'C', share @ ..] => [b"/", share].concat(),
        [b'/', b'/', b'?', b'/', rest @ ..] if rest.get(1) == Some(&b':') => rest.to_vec(),
        _ => bytes,
    }
}

/// The name itself if Windows allows it, or else a harmless one that stands in for it.
fn harmless(name: &[u8]) -> OsString {
    if let Some(name) = os_string(name).filter(|_| windows_names::is_allowed(name)) {
        return name;
    }
    let text = String::from_utf8_lossy(name);
    let stand_in = |(index, character): (usize, char)| {
        let is_dropped = index + 1 == text.len() && matches!(character, '.' | ' ');
        if is_dropped || windows_names::is_refused(character) {
            return char::from_u32(PRIVATE_USE + u32::from(character)).unwrap_or('_');
        }
        character
    };
    let start = windows_names::is_device(name).then_some('_');
    start.into_iter().chain(text.char_indices().map(stand_in)).collect::<String>().into()
}

/// The path that `path_bytes` gave these bytes for. One from another system is never absolute.
pub fn path_from(bytes: &[u8]) -> PathBuf {
    let mut path = OsString::new();
    for (index, name) in bytes.split(|byte| *byte == b'/').enumerate() {
        if index > 0 {
            path.push(r"\");
        }
        let is_drive = index == 0 && matches!(name, [letter, b':'] if letter.is_ascii_alphabetic());
        let is_verbatim = index == 2 && bytes.starts_with(b"//?/");
        if is_drive || is_verbatim || matches!(name, b"" | b"." | b"..") {
            path.push(&*String::from_utf8_lossy(name));
        } else {
            path.push(harmless(name));
        }
    }
    path.into()
}

/// A path to match patterns against.
pub fn as_path(bytes: &[u8]) -> Cow<'_, Path> {
    match String::from_utf8_lossy(bytes) {
        Cow::Borrowed(text) => Path::new(text).into(),
        Cow::Owned(text) => PathBuf::from(text).into(),
    }
}

/// Joins a path from a snapshot to a folder. The result is inside it, whatever the names are.
pub fn below(folder: &Path, path: &[u8]) -> PathBuf {
    let mut whole = folder.to_owned();
    whole.extend(tree::names(path).map(harmless));
    whole
}

/// A pattern as a user types it, with `/` between its names. A backslash still escapes those
/// characters of patterns that a name can have.
pub fn with_slashes(pattern: &str) -> String {
    let slashed = |(index, character): (usize, char)| match character {
        '\\' if !pattern[index + 1..].starts_with(['[', ']', '{', '}', '#', '!']) => '/',
        other => other,
    };
    pattern.char_indices().map(slashed).collect()
}

/// A path that Windows takes as it is: at any length, and with names such as `CON` or `a.` in it.
#[derive(Clone)]
pub(super) struct Verbatim(PathBuf);

impl Verbatim {
    /// Follows the links on the way to something that exists.
    pub fn of(path: &Path) -> io::Result<Self> {
        if let Ok(real) = path.canonicalize() {
            return Ok(Self(real));
        }
        // Some drives that programs make up cannot tell a real path.
        path.metadata()?;
        let bytes = path_bytes(&std::path::absolute(path)?);
        let mut whole = OsString::from(VERBATIM);
        whole.push(match bytes.strip_prefix(b"/") {
            Some(share) => path_from(&[b"UNC", share].concat()),
            None => path_from(&bytes),
        });
        Ok(Self(whole.into()))
    }

    /// Adds names that can only mean something below this path.
    pub fn join(&self, path: &[u8]) -> io::Result<Self> {
        let mut whole = self.0.clone().into_os_string();
        for name in tree::names(path) {
            let is_plain = tree::is_plain_name(name) && !name.iter().any(|it| br"\:".contains(it));
            let name = os_string(name).filter(|_| is_plain).ok_or_else(refused_name)?;
            if !whole.as_encoded_bytes().ends_with(br"\") {
                whole.push(r"\");
            }
            whole.push(name);
        }
        Ok(Self(whole.into()))
    }

    pub fn is_on_share(&self) -> bool {
        self.0.as_os_str().as_encoded_bytes().starts_with(br"\\?\UNC\")
    }

    /// The same for every spelling of the path.
    pub fn hash(&self) -> blake3::Hash {
        blake3::hash(&folded(&tree::tidy(&path_bytes(&self.0))))
    }

    /// Some shares give all files one number, so there a file is known by its path.
    pub fn id_given(&self, reported: FileId) -> FileId {
        let by_path = || u64::from_le_bytes(self.hash().as_bytes().as_chunks().0[0]);
        (reported.0, if self.is_on_share() { by_path() } else { reported.1 })
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

pub(super) fn refused_name() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidFilename, "Windows does not allow its name")
}
