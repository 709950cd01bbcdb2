//! Reading `config.toml`, with errors that give the line and the likely fix.

use std::fmt::Write;
use std::path::Path;

use toml_edit::{Document, Item, TableLike, TomlError};

use super::error::SettingsError;
use super::keys::{KEYS, Key};
use super::values::Settings;
use crate::format::encoding;
use crate::format::escape::shown;
use crate::store::disk::{Disk, optional};

pub(super) const MAX_FILE_LENGTH: usize = 1 << 20;
/// The sections that are copied into the recovery record.
pub(super) const PORTABLE_SECTIONS: [&str; 2] = ["redundancy", "retention"];
/// A known name is suggested for an unknown one only if their similarity, from 0 to 1, is higher.
const MIN_SIMILARITY: f64 = 0.8;
const NO_SUGGESTION: &str = "remove it, or upgrade p2pbackup if it is from a newer one";

impl Settings {
    /// Reads the settings file. If there is none, every setting has its default.
    pub fn load(disk: &dyn Disk, path: &Path) -> Result<Self, SettingsError> {
        let bytes = optional(disk.read(path, MAX_FILE_LENGTH))
            .map_err(|error| SettingsError::new(None, error.to_string()))?;
        Self::parse(&bytes.unwrap_or_default()).map_err(|error| error.in_file(path))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, SettingsError> {
        let text = encoding::decode(bytes).map_err(|line| {
            let problem = "this is not Unicode text; save the file as UTF-8";
            SettingsError::new(Some(line), problem.into())
        })?;
        // Text pasted from a web page may have no-break spaces, which TOML rejects.
        let text = text.replace('\u{a0}', " ");
        let document =
            Document::parse(text.as_str()).map_err(|error| syntax_error(&text, &error))?;
        let error_at = |table: &dyn TableLike, name: &str, problem| {
            SettingsError::at(&text, table.key(name).and_then(toml_edit::Key::span), problem)
        };
        let mut settings = Self::default();
        for (section, item) in document.iter() {
            let is_known = KEYS.iter().any(|key| key.section == section);
            let Some(table) = item.as_table_like().filter(|_| is_known) else {
                return Err(error_at(document.as_table(), section, unknown_section(section, item)));
            };
            for (name, item) in table.iter() {
                settings
                    .set(&text, section, name, item)
                    .map_err(|problem| error_at(table, name, problem))?;
            }
        }
        Ok(settings)
    }

    /// Applies one key of the file whose contents are `text`. The error describes the problem.
    fn set(&mut self, text: &str, section: &str, name: &str, item: &Item) -> Result<(), String> {
        let Some(key) = KEYS.iter().find(|key| key.section == section && key.name == name) else {
            return Err(unknown_key(section, name));
        };
        let Some(value) = item.as_value() else {
            return Err(format!("`{name}` takes a value, not a section"));
        };
        let as_written = value.span().and_then(|span| text.get(span)).unwrap_or_default();
        (key.set)(self, value)
            .map_err(|advice| format!("`{name}` cannot be {}: {advice}", shown(as_written)))?;
        let slip = super::readers::slip(key.reader, value);
        self.slips.extend(slip.map(|slip| format!("`{name}` in the settings: {slip}")));
        if PORTABLE_SECTIONS.contains(&section) {
            let _ = writeln!(self.portable, "{section}.{name} = {as_written}");
        }
        Ok(())
    }
}

/// Converts the TOML parser's error, with clearer words for the two most common mistakes.
fn syntax_error(text: &str, toml_error: &TomlError) -> SettingsError {
    let message = shown(toml_error.message().trim().replace('\n', "; "));
    let mut error = SettingsError::at(text, toml_error.span(), message);
    let line = error.line.and_then(|number| text.lines().nth(number - 1)).unwrap_or_default();
    let without_comment = line.split('#').next().unwrap_or_default();
    if line.contains(['“', '”', '‘', '’', '„']) {
        error.problem = "it has curly quotes; replace them with plain ones (\")".into();
    } else if let Some((key, value)) = without_comment.split_once('=') {
        let is_bare_value = !value.contains(['"', '\'', '[']) && !value.trim().is_empty();
        if is_bare_value && !error.problem.contains("duplicate") {
            let key = shown(key.trim());
            let value = shown(value.trim());
            error.problem = format!("the value needs quotes: {key} = \"{value}\"");
        }
    }
    error
}

/// The key for which `name_of` gives the name most like `typed`, if any is close.
fn most_similar(typed: &str, name_of: fn(&Key) -> &str) -> Option<&'static Key> {
    let typed = typed.to_lowercase().replace('-', "_");
    KEYS.iter()
        .map(|key| (strsim::jaro_winkler(&typed, name_of(key)), key))
        .filter(|(similarity, _)| *similarity > MIN_SIMILARITY)
        .max_by(|(a, _), (b, _)| a.total_cmp(b))
        .map(|(_, key)| key)
}

/// Describes a name at the top level of the file that is not a known section.
fn unknown_section(name: &str, item: &Item) -> String {
    if item.is_value() {
        return unknown_key("", name);
    }
    let typed = shown(name);
    match most_similar(name, |key| key.section) {
        Some(key) => format!("there is no section [{typed}]; did you mean [{}]?", key.section),
        None => format!("there is no section [{typed}]; {NO_SUGGESTION}"),
    }
}

/// Describes a key that `section` does not have.
fn unknown_key(section: &str, name: &str) -> String {
    let typed = shown(name);
    let Some(similar) = most_similar(name, |key| key.name) else {
        return format!("there is no setting `{typed}`; {NO_SUGGESTION}");
    };
    let Key { section: its_section, name: its_name, .. } = *similar;
    if its_name == name {
        format!("`{name}` belongs under [{its_section}]; move it there")
    } else if its_section == section {
        format!("there is no setting `{typed}`; did you mean `{its_name}`?")
    } else {
        format!("there is no setting `{typed}`; did you mean `{its_name}`, under [{its_section}]?")
    }
}
