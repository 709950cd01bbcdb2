//! Decodes text files that users write, whichever editor saved them.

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
