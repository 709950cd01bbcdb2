//! Makes file names and other people's text safe to print.

use std::fmt::Write;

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
