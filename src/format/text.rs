//! Text from editors and from other people.

use std::fmt::Write;

/// Decodes a file as any common editor saves it: UTF-8, UTF-16 or UTF-32, with any line ending.
/// The error is the number of the first line that is none of them.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    let text = text.replace('\u{feff}', "").replace("\r\r\n", "\n").replace("\r\n", "\n");
    Ok(text.replace('\r', "\n").trim_end_matches(['\u{1a}', '\0']).to_owned())
}

/// A legacy code page does no harm in a comment, so only other lines must be UTF-8.
fn utf8(bytes: &[u8]) -> Result<String, usize> {
    for (line, number) in bytes.split(|b| *b == b'\n').zip(1..) {
        if let Err(error) = str::from_utf8(line) {
            let before = &line[..error.valid_up_to()];
            let in_comment = before
                .iter()
                .rposition(|b| *b == b'#')
                .is_some_and(|hash| before[..hash].iter().filter(|b| **b == b'"').count() % 2 == 0);
            if !in_comment {
                return Err(number);
            }
        }
    }
    Ok(String::from_utf8_lossy(bytes).into_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    collect(char::decode_utf16(bytes.as_chunks().0.iter().map(|b| unit(*b))).map(Result::ok))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, usize> {
    collect(bytes.as_chunks().0.iter().map(|b| char::from_u32(unit(*b))))
}

fn collect(chars: impl Iterator<Item = Option<char>>) -> Result<String, usize> {
    let mut text = String::new();
    for c in chars {
        text.push(c.ok_or_else(|| text.matches('\n').count() + 1)?);
    }
    Ok(text)
}

/// A name or message as it may be shown: bytes that are not UTF-8, and characters that would
/// steer a terminal or reorder the line, become escapes.
pub fn shown(bytes: impl AsRef<[u8]>) -> String {
    let mut out = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => out.push_str("\\\\"),
                c if is_steering(c) => out.extend(c.escape_default()),
                c => out.push(c),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    out
}

pub fn shown_path(path: &std::path::Path) -> String {
    shown(path.as_os_str().as_encoded_bytes())
}

pub fn is_steering(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// "1 friend", "2 friends".
pub fn count(n: impl TryInto<u64>, noun: &str) -> String {
    match n.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {noun}"),
        n => format!("{n} {noun}s"),
    }
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}

/// A span of time in the one unit that suits it.
pub fn span(seconds: f64) -> String {
    let units = [(31_536_000.0, "year"), (86_400.0, "day"), (3600.0, "hour"), (60.0, "minute")];
    let (unit, name) =
        units.into_iter().find(|(unit, _)| seconds >= 1.5 * unit || seconds == *unit).unwrap_or((1.0, "second"));
    count((seconds / unit).round().max(1.0) as u64, name)
}

/// Bytes as hex, in JSON files.
pub mod hex {
    use data_encoding::HEXLOWER;
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&HEXLOWER.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
        HEXLOWER.decode(String::deserialize(from)?.as_bytes()).map_err(D::Error::custom)
    }
}
