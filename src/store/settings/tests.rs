//! Tests of reading `config.toml`.

use super::keys::{KEYS, Key};
use super::{EXAMPLE, Settings};

fn parse(text: &str) -> Result<Settings, String> {
    Settings::parse(text.as_bytes()).map_err(|error| error.to_string())
}

/// The example with every `#key = value` switched on.
fn uncommented() -> String {
    let lines = EXAMPLE.lines().map(|line| {
        line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_alphabetic)).unwrap_or(line)
    });
    lines.collect::<Vec<_>>().join("\n").replace("PORT", "4242")
}

#[test]
fn the_example_has_every_key_at_its_default() {
    assert_eq!(parse(EXAMPLE), Ok(Settings::default()));
    let text = uncommented();
    let document: toml_edit::DocumentMut = text.parse().unwrap();
    for Key { section, name: key, .. } in KEYS {
        assert!(document[section].get(key).is_some(), "{section}.{key} is not in the example");
    }
    let settings = parse(&text).unwrap();
    assert_eq!(settings.listen_addresses(0), Settings::default().listen_addresses(4242));
    assert_eq!(Settings { listen: None, portable: String::new(), ..settings }, Settings::default());
}

#[test]
fn any_editors_encoding_gives_the_same_settings() {
    let clean = "# café\n[backup]\ninterval = \"5m\"\n[hosting]\npath = \"~/Sicherung für Oma\"\n";
    let expected = parse(clean).unwrap();
    assert_eq!(expected.hosting_path, "~/Sicherung für Oma");
    let windows = clean.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for bytes in [
        marked.clone().into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
    ] {
        assert_eq!(Settings::parse(&bytes), Ok(expected.clone()));
    }
    assert!(Settings::parse(b"# caf\xe9\n").is_ok());
    assert!(Settings::parse(b"[hosting]\npath = '/disk#2/caf\xe9'\n").is_err());
    assert!(Settings::parse(b"[hosting]\npath = '/5\"' # caf\xe9's\n").is_ok());
    assert!(
        Settings::parse(b"[hosting]\npath = \"caf\xe9\"\n")
            .unwrap_err()
            .to_string()
            .starts_with("line 2")
    );
}

#[test]
fn mistakes_name_their_line_and_fix() {
    for (text, expected) in [
        (
            "[backup]\n\nintervall = \"1h\"",
            "line 3: there is no setting `intervall`; did you mean `interval`?",
        ),
        ("[network]\nk = 3", "line 2: `k` belongs under [redundancy]; move it there"),
        ("mdns = false", "line 1: `mdns` belongs under [network]; move it there"),
        (
            "\n[redundency]\nk = 3",
            "line 2: there is no section [redundency]; did you mean [redundancy]?",
        ),
        (
            "[redundancy]\nk = 0",
            "line 2: `k` cannot be 0: write a whole number from 1 to 100, or \"auto\"",
        ),
        ("[backup]\ninterval = 1h", "line 2: the value needs quotes: interval = \"1h\""),
        (
            "[backup]\ninterval = “1h”",
            "line 2: it has curly quotes; replace them with plain ones (\")",
        ),
    ] {
        assert_eq!(parse(text), Err(expected.into()));
    }
    for text in [
        "[redundancy]\nmax_loss_probability = 2",
        "[redundancy]\nmax_redundancy = nan",
        "[maintenance]\nprobe_interval = \"0s\"",
    ] {
        assert!(parse(text).unwrap_err().starts_with("line 2: "), "{text}");
    }
}

#[test]
fn limits_follow_the_time_of_day() {
    let limit =
        parse("[network]\nupload_limit = [\"08:00-17:30 1MB/s\", \"23:00-06:00 none\", \"4MB/s\"]")
            .unwrap()
            .upload_limit;
    let at = |hour: u16, minute: u16| limit.at_minute(hour * 60 + minute);
    assert_eq!(
        [at(8, 0), at(17, 29), at(17, 30), at(23, 30), at(2, 0), at(7, 0)],
        [Some(1e6), Some(1e6), Some(4e6), None, None, Some(4e6)]
    );
}

#[test]
fn portable_settings_parse_back() {
    let settings =
        parse("[network]\nmdns = false\n[redundancy]\nk = 4 # mine\n[retention]\ndaily = 99")
            .unwrap();
    let back = parse(&settings.portable).unwrap();
    assert_eq!((back.k, back.retention.daily, back.mdns), (Some(4), 99, true));
}
