//! Makes file names and other people's text safe to print.

use std::fmt::Write;

/// Returns a name or message in a form that is safe to print. Backslashes, bytes that are not
/// UTF-8, and characters that could control a terminal or reorder the line are escaped.
pub fn shown(bytes: impl AsRef<[u8]>) -> String {
    let mut out = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => out.push_str("\\\\"),
                c if is_unsafe_to_print(c) => out.extend(c.escape_default()),
                c => out.push(c),
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(out, "\\x{byte:02x}");
        }
    }
    out
}

/// Returns a path in a form that is safe to print, as [`shown`] does.
pub fn shown_path(path: &std::path::Path) -> String {
    let text = shown(path.as_os_str().as_encoded_bytes());
    // Where a backslash parts names, no name has one in it.
    if std::path::MAIN_SEPARATOR == '\\' { text.replace(r"\\", r"\") } else { text }
}

/// Whether printing `c` could control a terminal or disguise the text around it. That is true of
/// control characters, Unicode line and paragraph separators, and changes of writing direction.
pub fn is_unsafe_to_print(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
