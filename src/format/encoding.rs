//! Decodes text files that users write, whichever editor saved them.

/// Decodes a file as any common editor saves it: UTF-8, UTF-16 or UTF-32, with any line ending.
/// Lines of the result end in `\n`. The error is the number of the first line that is not valid.
pub fn decode(bytes: &[u8]) -> Result<String, usize> {
    // A byte order mark names the encoding. Without one, a zero in the first two bytes is taken
    // for half of a UTF-16 character.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, 0xfe, 0xff, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    let text = text.replace('\u{feff}', "");
    // "\r\r\n" is what a Windows line ending becomes when it is converted a second time.
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    // Some tools end a file with Ctrl-Z or pad it with zeros.
    Ok(text.trim_end_matches(['\u{1a}', '\0']).to_owned())
}

/// Decodes UTF-8. Invalid bytes are allowed in a `#` comment, where text in a legacy code page
/// does no harm.
fn utf8(bytes: &[u8]) -> Result<String, usize> {
    for (line, number) in bytes.split(|byte| *byte == b'\n').zip(1..) {
        if let Err(error) = str::from_utf8(line)
            && !ends_in_comment(&line[..error.valid_up_to()])
        {
            return Err(number);
        }
    }
    Ok(String::from_utf8_lossy(bytes).into_owned())
}

/// Whether the start of a line has a `#` outside TOML's two kinds of quotes.
fn ends_in_comment(line_start: &[u8]) -> bool {
    let mut open_quote = None;
    let mut bytes = line_start.iter().copied();
    while let Some(byte) = bytes.next() {
        match (open_quote, byte) {
            (None, b'#') => return true,
            (None, b'"' | b'\'') => open_quote = Some(byte),
            (Some(b'"'), b'\\') => _ = bytes.next(),
            (Some(quote), _) if quote == byte => open_quote = None,
            _ => {}
        }
    }
    false
}

fn utf16(bytes: &[u8], read_unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let units = bytes.as_chunks().0.iter().map(|unit| read_unit(*unit));
    collect_text(char::decode_utf16(units).map(Result::ok))
}

fn utf32(bytes: &[u8], read_unit: fn([u8; 4]) -> u32) -> Result<String, usize> {
    let units = bytes.as_chunks().0.iter().map(|unit| read_unit(*unit));
    collect_text(units.map(char::from_u32))
}

/// Joins decoded characters. `None` is an invalid character, and the error is its line number.
fn collect_text(chars: impl Iterator<Item = Option<char>>) -> Result<String, usize> {
    let mut text = String::new();
    for decoded in chars {
        match decoded {
            Some(c) => text.push(c),
            None => return Err(text.matches('\n').count() + 1),
        }
    }
    Ok(text)
}
