//! Noticing that most of a folder's files have vanished, or have turned into noise.
//!
//! A file **survives** if its path still has something sensible, or if its contents are still
//! somewhere in the folder. So renaming and sorting files loses none, and neither does excluding.

use crate::format::sqlite;
use crate::format::tree::{Entry, Texture};

/// How many bytes at the start of a file are looked at.
const SAMPLE: usize = 512;
/// Nothing can be told from fewer.
const MIN_SAMPLE: usize = 16;
/// Losing fewer files than this is everyday work, however small the folder is.
const MIN_LOST: u64 = 10;
/// Noise is not, so it takes fewer.
const MIN_RUINED: u64 = 3;

/// How the formats start whose contents look random, each after its offset.
const MAGICS: [(usize, &[u8]); 20] = [
    (0, b"\xff\xd8\xff"),
    (0, b"\x89PNG"),
    (0, b"GIF8"),
    (0, b"RIFF"),
    (0, b"II*\0"),
    (0, b"MM\0*"),
    (4, b"ftyp"),
    (0, b"\x1a\x45\xdf\xa3"),
    (0, b"ID3"),
    (0, b"\xff\xfb"),
    (0, b"OggS"),
    (0, b"fLaC"),
    (0, b"%PDF"),
    (0, b"PK\x03\x04"),
    (0, b"\x1f\x8b\x08"),
    (0, b"BZh"),
    (0, b"\xfd7zXZ"),
    (0, b"\x28\xb5\x2f\xfd"),
    (0, b"7z\xbc\xaf"),
    (0, b"Rar!"),
];
/// Files of these kinds are never noise. That tells for those stored with no texture.
const ORDINARY_KINDS: [&str; 24] = [
    "avi", "csv", "doc", "docx", "flac", "gif", "heic", "html", "jpeg", "jpg", "json", "md", "mkv",
    "mov", "mp3", "mp4", "ods", "odt", "pdf", "png", "txt", "xls", "xlsx", "zip",
];

/// Judges a file by its first bytes.
pub fn texture_of(start: &[u8]) -> Texture {
    if start.starts_with(sqlite::MAGIC) {
        return Texture::Database;
    }
    let sample = &start[..start.len().min(SAMPLE)];
    let has_magic = |(offset, magic): &(usize, &[u8])| sample[*offset..].starts_with(magic);
    let is_text = || str::from_utf8(sample).err().is_none_or(|error| error.error_len().is_none());
    if sample.len() < MIN_SAMPLE || is_text() || MAGICS.iter().any(has_magic) {
        return Texture::Ordinary;
    }
    let mut is_seen = [false; 256];
    sample.iter().for_each(|byte| is_seen[usize::from(*byte)] = true);
    let values = is_seen.iter().filter(|is_seen| **is_seen).count();
    let if_random = 256.0 * (1.0 - (255.0_f64 / 256.0).powi(sample.len() as i32));
    let high = sample.iter().filter(|byte| !byte.is_ascii()).count();
    let is_noise = values as f64 >= 0.8 * if_random && 5 * high >= sample.len();
    if is_noise { Texture::Noise } else { Texture::Ordinary }
}

/// Whether `new`, at the same path, is noise or blank where `old` was not.
pub(super) fn is_ruined(old: &Entry, new: &Entry) -> bool {
    let was_ordinary = match old.texture() {
        Texture::Unknown => {
            let extension = old.name.rsplit(|byte| *byte == b'.').next().unwrap_or_default();
            ORDINARY_KINDS.iter().any(|kind| extension.eq_ignore_ascii_case(kind.as_bytes()))
        }
        texture => texture != Texture::Noise,
    };
    !old.chunks.is_empty()
        && (new.chunks.is_empty() || (was_ordinary && new.texture() == Texture::Noise))
}

#[derive(Debug, Clone, Default)]
pub struct Damage {
    /// The entries that are taken to be from before, and `newcomers` of them that are not.
    pub survivors: u64,
    newcomers: u64,
    /// The files that are still there, but are noise or blank.
    pub ruined: u64,
    /// Links and empty files have no contents to be known by. So as many of those that have gone
    /// are taken to have moved as there are new ones.
    pub hollow_gone: u64,
    hollow_new: u64,
}

impl Damage {
    /// Notes an entry that is counted among the survivors, though it is new at its path.
    pub fn add_newcomer(&mut self, entry: &Entry) {
        self.newcomers += 1;
        self.hollow_new += u64::from(entry.chunks.is_empty());
    }

    /// Says what has happened, if it has happened to most of the files that there were `before`.
    pub fn of(&self, before: u64) -> Option<String> {
        let survivors = self.survivors + self.hollow_gone.min(self.hollow_new);
        let lost = before.saturating_sub(survivors.saturating_sub(self.newcomers));
        let how = match self.ruined {
            0 => "vanished",
            ruined if ruined >= lost => "turned into noise",
            _ => "vanished or turned into noise",
        };
        let is_notable = lost >= MIN_LOST || self.ruined >= MIN_RUINED;
        (is_notable && 2 * lost > before).then(|| format!("{lost} of {before} files {how}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::seeded_bytes;

    #[test]
    fn only_random_bytes_of_no_known_format_are_noise() {
        for seed in 0..200 {
            let random = seeded_bytes(seed, 64 + 7 * seed as usize);
            assert_eq!(texture_of(&random), Texture::Noise, "{seed}");
            let photo = [b"\xff\xd8\xff\xe0", &random[..]].concat();
            assert_eq!(texture_of(&photo), Texture::Ordinary);
        }
        for text in ["", "a", "Съешь же ещё этих мягких французских булок"]
        {
            assert_eq!(texture_of(text.as_bytes()), Texture::Ordinary);
        }
        assert_eq!(texture_of(&[0x90, 0, 0xff, 0].repeat(200)), Texture::Ordinary);
    }
}
