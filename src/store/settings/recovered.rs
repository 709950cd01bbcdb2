//! Bringing the retention and redundancy settings of a recovery record into `config.toml`.
//!
//! Each line that is written ends in a comment that repeats its value. While the two agree, the
//! line is not the user's own, and a newer record may change it.
//!
//! Invariants:
//! - A key that the user has set in the file is never changed.
//! - Only `recover` lowers a retention count, and only one that the file does not have. A record
//!   that turns up later cannot cause a deletion that the user was not shown.

use std::io;
use std::path::Path;

use toml_edit::{DocumentMut, Value};

use super::edit::{SettingsFile, bare, default_value};
use super::keys::{KEYS, Key};
use super::parse::PORTABLE_SECTIONS;
use super::values::Settings;
use crate::format::escape::{shown, shown_path};
use crate::store::disk::Disk;

/// How the record stands to what this home has seen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordAge {
    /// `recover` starts from it.
    Recovered,
    /// It includes every record that has been merged here.
    Newer,
    /// It may be older than a record that has been merged here.
    Unknown,
}

/// What came of a record's settings.
#[derive(Debug, Default)]
pub struct Adoption {
    /// The lines that were written, as `section.key = value`.
    pub written: Vec<String>,
    /// A sentence for each recovered setting that is not in force.
    pub notes: Vec<String>,
}

/// Writes the settings in `portable`, from a record, into the file at `path`. Blocks on the disk.
pub fn adopt(disk: &dyn Disk, path: &Path, portable: &str, age: RecordAge) -> io::Result<Adoption> {
    let mut file = SettingsFile::read(disk, path)?;
    let current = file.settings()?;
    let recovered: DocumentMut = portable.parse().unwrap_or_default();
    let mut adoption = Adoption { notes: unusable_lines(portable), ..Adoption::default() };
    for key in KEYS.iter().filter(|key| PORTABLE_SECTIONS.contains(&key.section)) {
        let Key { section, name, .. } = *key;
        let chosen = recovered.get(section).and_then(|table| table.get(name)?.as_value());
        // A record leaves out the keys that stood at their defaults.
        let Some(value) = chosen.map(bare).or_else(|| default_value(name)) else { continue };
        let mut wanted = current.clone();
        if (key.set)(&mut wanted, &value).is_err() || wanted == current {
            continue;
        }
        let in_file = file.get(section, name);
        let is_users_own = in_file.is_some_and(|value| !has_remark(value));
        let may_change = match (section, age) {
            ("retention", RecordAge::Recovered) if in_file.is_none() => true,
            ("retention", _) => total_kept(&wanted) > total_kept(&current),
            _ => age != RecordAge::Unknown,
        };
        let line = shown(format!("{section}.{name} = {value}"));
        if may_change && !is_users_own {
            file.set(section, name, value.clone(), Some(&remark(&value)));
            adoption.written.push(line);
        } else if let Some(kept) = in_file.map(bare).or_else(|| default_value(name)) {
            let kept = shown(kept.to_string());
            let path = shown_path(path);
            let note = format!("the backup was made with {line}, but {kept} stays, as in {path}");
            adoption.notes.push(note);
        }
    }
    if !adoption.written.is_empty() {
        file.write(disk).map_err(|error| {
            let lines = adoption.written.join(", ");
            let message = format!("{error}; set {lines} in {} yourself", shown_path(path));
            io::Error::new(error.kind(), message)
        })?;
    }
    Ok(adoption)
}

/// A note for each line that this version does not understand.
fn unusable_lines(portable: &str) -> Vec<String> {
    let note = |line: &str| {
        format!("the recovered setting {} needs a newer p2pbackup, and is left out", shown(line))
    };
    portable.lines().filter(|line| Settings::parse(line.as_bytes()).is_err()).map(note).collect()
}

fn remark(value: &Value) -> String {
    format!("recovered as {}", bare(value))
}

fn has_remark(value: &Value) -> bool {
    let comment = value.decor().suffix().and_then(|suffix| suffix.as_str()).unwrap_or_default();
    comment.trim().strip_prefix("# ") == Some(remark(value).as_str())
}

/// Of two settings that differ in one retention count, the one that keeps more has the larger sum.
fn total_kept(settings: &Settings) -> u64 {
    settings.retention.counts().into_iter().map(u64::from).sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::disk::OsDisk;
    use crate::store::settings::EXAMPLE;

    fn adopted(text: &str, portable: &str, age: RecordAge) -> (String, Settings, Adoption) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("config.toml");
        std::fs::write(&path, text).unwrap();
        let adoption = adopt(&OsDisk, &path, portable, age).unwrap();
        let settings = Settings::load(&OsDisk, &path).unwrap();
        (std::fs::read_to_string(&path).unwrap(), settings, adoption)
    }

    #[test]
    fn recovered_settings_join_a_file_of_any_shape_and_its_lines_stay() {
        let portable = "retention.last = 100\nretention.daily = 2\nredundancy.k = 3\nnew.key = 1\n";
        let shapes = [
            "",
            "# mine",
            EXAMPLE,
            "# mine\nnetwork.mdns = false # quiet\nretention.weekly = 8",
            "[retention] # mine\n# why\nweekly = 8\n[network]\n#last = 4\nmdns = false\n",
            "retention = { weekly = 8 } # mine\n",
        ];
        for before in shapes {
            let (after, settings, adoption) = adopted(before, portable, RecordAge::Recovered);
            let rules = settings.retention;
            assert_eq!((rules.last, rules.daily, settings.k), (100, 2, Some(3)), "{after}");
            assert_eq!(adoption.notes.len(), 1, "{adoption:?}");
            let mut comments = before.lines().filter_map(|line| Some(line.split_once('#')?.1));
            assert!(comments.all(|comment| after.contains(comment)), "{after}");
            assert_eq!(adopted(&after, portable, RecordAge::Newer).0, after);
        }
    }

    #[test]
    fn a_later_record_changes_only_recovered_lines_and_never_keeps_less() {
        let first = "retention.last = 20\nretention.daily = 2\nretention.weekly = 20\n\
                     retention.yearly = 20\nredundancy.k = 3\n";
        let (text, ..) = adopted("retention.hourly = 1\n", first, RecordAge::Recovered);
        let text = text.replace("yearly = 20", "yearly = 21");
        let later = "retention.last = 50\nretention.weekly = 1\nretention.monthly = 1\n\
                     retention.yearly = 99\nretention.hourly = 99\n";
        for (age, k) in [(RecordAge::Newer, None), (RecordAge::Unknown, Some(3))] {
            let (after, settings, _) = adopted(&text, later, age);
            let rules = settings.retention;
            assert_eq!((rules.last, rules.daily, settings.k), (50, 14, k), "{after}");
            assert_eq!((rules.hourly, rules.weekly, rules.monthly, rules.yearly), (1, 20, 12, 21));
        }
    }
}
