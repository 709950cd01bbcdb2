//! The rules of Windows for names, which also hold on FAT disks and on many shares.
//!
//! A name on Windows is any run of 16-bit units. It is stored as WTF-8, which is UTF-8 in which
//! half of a surrogate pair is encoded as if it were a character.

const DEVICES: [&str; 6] = ["CON", "PRN", "AUX", "NUL", "CONIN$", "CONOUT$"];
const NUMBERED_DEVICES: [&str; 2] = ["COM", "LPT"];

pub fn is_refused(character: char) -> bool {
    character < ' ' || r#""*/:<>?\|"#.contains(character)
}

/// Whether a name means a device, as `CON` and `nul.txt` do in every directory.
pub fn is_device(name: &[u8]) -> bool {
    let stem = name.split(|byte| *byte == b'.').next().unwrap_or(name).trim_ascii_end();
    let is = |text: &[u8], device: &&str| text.eq_ignore_ascii_case(device.as_bytes());
    let Some((start, rest)) = stem.split_at_checked(3) else { return false };
    // The others are the raised digits one, two and three.
    let is_digit = matches!(rest, [b'0'..=b'9'] | [0xc2, 0xb9 | 0xb2 | 0xb3]);
    DEVICES.iter().any(|device| is(stem, device))
        || (is_digit && NUMBERED_DEVICES.iter().any(|device| is(start, device)))
}

/// Whether a name could be the second, short name that a disk gives to another file, as `PROGRA~1`.
pub fn is_like_short_name(name: &[u8]) -> bool {
    let text = String::from_utf8_lossy(name);
    let (stem, extension) = text.split_once('.').unwrap_or((&text, ""));
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit());
    stem.chars().count() <= 8
        && extension.chars().count() <= 3
        && stem.rsplit_once('~').is_some_and(|(_, number)| is_number(number))
}

/// Whether every program on Windows takes a name for that of an ordinary file.
#[cfg(any(windows, test))]
pub fn is_allowed(name: &[u8]) -> bool {
    !matches!(name.last(), None | Some(b'.' | b' '))
        && !name.iter().any(|byte| is_refused(char::from(*byte)))
        && !is_device(name)
        && to_wide(name).is_some()
}

pub fn from_wide(units: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for decoded in char::decode_utf16(units) {
        match decoded.map_err(|half| half.unpaired_surrogate()) {
            Ok(character) => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
            Err(half) => {
                bytes.extend([0xed, 0x80 | (half >> 6) as u8 & 0x3f, 0x80 | half as u8 & 0x3f]);
            }
        }
    }
    bytes
}

/// Returns `None` for bytes that [`from_wide`] never gives, so no two names become one.
pub fn to_wide(bytes: &[u8]) -> Option<Vec<u16>> {
    let mut units = Vec::new();
    let mut rest = bytes;
    while let Some(chunk) = rest.utf8_chunks().next() {
        units.extend(chunk.valid().encode_utf16());
        rest = match &rest[chunk.valid().len()..] {
            [] => &[],
            [0xed, high @ 0xa0..=0xbf, low @ 0x80..=0xbf, after @ ..] => {
                units.push(0xd000 | u16::from(high & 0x3f) << 6 | u16::from(low & 0x3f));
                after
            }
            _ => return None,
        };
    }
    (bytes.is_ascii() || from_wide(units.iter().copied()) == bytes).then_some(units)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_allowed_name_is_a_path_a_stream_or_a_device() {
        let paths = ["", ".", "..", ".. ", r"..\x", "C:", "a:b", "a/b", "a.", "a ", "a\nb", "a?"];
        let devices = ["CON", "nul.txt", "Aux .tar.gz", "com1", "LPT\u{b2}.c", "conin$"];
        for name in paths.into_iter().chain(devices) {
            assert!(!is_allowed(name.as_bytes()), "{name:?}");
        }
        for name in ["a", ".a", " a", "console", "COM10", "my con", "caf\u{e9} \u{1f600}", "a~1"] {
            assert!(is_allowed(name.as_bytes()), "{name:?}");
        }
        assert!(is_like_short_name(b"docume~1.doc") && !is_like_short_name(b"a~12345678.doc"));
    }

    #[test]
    fn names_that_are_not_unicode_come_back_as_they_were() {
        let units = [0x61, 0xd800, 0xe9, 0xdfff, 0xd83d, 0xde00];
        let bytes = from_wide(units);
        assert_eq!(bytes, b"a\xed\xa0\x80\xc3\xa9\xed\xbf\xbf\xf0\x9f\x98\x80");
        assert_eq!(to_wide(&bytes).unwrap(), units);
        // Two halves side by side would become the last character above.
        assert_eq!(to_wide(b"\xed\xa0\xbd\xed\xb8\x80"), None);
        assert_eq!(to_wide(b"caf\xe9"), None);
    }
}
