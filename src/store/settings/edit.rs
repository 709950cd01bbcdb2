//! Changing single keys of `config.toml` for the user.
//!
//! Invariants: comments and all other keys stay, and a file that would not load is never written.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use toml_edit::{DocumentMut, Item, Table, Value};

use super::EXAMPLE;
use super::parse::MAX_FILE_LENGTH;
use super::values::Settings;
use crate::format::encoding;
use crate::store::disk::{Disk, optional};

/// The text of a settings file that is being edited.
pub struct SettingsFile {
    path: PathBuf,
    document: DocumentMut,
}

fn invalid(error: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, error.to_string())
}

/// The value without the spaces and the comment around it.
pub(super) fn bare(value: &Value) -> Value {
    let mut value = value.clone();
    value.decor_mut().clear();
    value
}

/// The value that the example file gives the first key with this name.
pub(super) fn default_value(name: &str) -> Option<Value> {
    let start = format!("#{name} = ");
    EXAMPLE.lines().find_map(|line| line.strip_prefix(&start))?.parse().ok()
}

impl SettingsFile {
    /// Reads the file, which must be valid. A missing file is an empty one.
    pub fn read(disk: &dyn Disk, path: &Path) -> io::Result<Self> {
        let bytes = optional(disk.read(path, MAX_FILE_LENGTH))?.unwrap_or_default();
        Settings::parse(&bytes).map_err(|error| invalid(error.in_file(path)))?;
        let text = encoding::decode(&bytes).map_err(invalid)?;
        // TOML rejects no-break spaces, but a file that is valid with them must keep them.
        let parsed = text.parse().or_else(|_| text.replace('\u{a0}', " ").parse());
        let document = parsed.map_err(|error: toml_edit::TomlError| invalid(error))?;
        Ok(Self { path: path.to_owned(), document })
    }

    /// The settings as the text now has them.
    pub fn settings(&self) -> io::Result<Settings> {
        Settings::parse(self.document.to_string().as_bytes()).map_err(invalid)
    }

    /// The value that the file gives a key, with the comment that follows it.
    pub fn get(&self, section: &str, name: &str) -> Option<&Value> {
        self.document.get(section)?.get(name)?.as_value()
    }

    /// The value that is in force, without any comment.
    pub fn get_or_default(&self, section: &str, name: &str) -> Option<Value> {
        self.get(section, name).map(bare).or_else(|| default_value(name))
    }

    /// Sets a key. `remark` replaces the comment at the end of its line.
    pub fn set(&mut self, section: &str, name: &str, mut value: Value, remark: Option<&str>) {
        if self.get(section, name).is_none() {
            self.add_below_example(section, name, &value);
        }
        if let Some(old) = self.get(section, name) {
            *value.decor_mut() = old.decor().clone();
        }
        let item = self.document.entry(section).or_insert(Item::Table(Table::new()));
        // A comment inside an inline table would swallow its closing brace.
        if let Some(remark) = remark.filter(|_| item.is_table()) {
            value.decor_mut().set_suffix(format!(" # {remark}"));
        }
        item[name] = Item::Value(value);
    }

    /// Adds a key below its commented-out line, if the file has one in the right section.
    fn add_below_example(&mut self, section: &str, name: &str, value: &Value) {
        let text = self.document.to_string();
        let Some(start) = text.find(&format!("\n#{name} = ")) else { return };
        let Some((example, rest)) = text[start + 1..].split_once('\n') else { return };
        let changed = format!("{}\n{example}\n{name} = {value}\n{rest}", &text[..start]);
        let Ok(document) = changed.parse::<DocumentMut>() else { return };
        if document.get(section).and_then(|table| table.get(name)).is_some() {
            self.document = document;
        }
    }

    /// Writes the file durably.
    pub fn write(&self, disk: &dyn Disk) -> io::Result<()> {
        self.settings()?;
        // People link this file into a folder of their own, and the link must stay.
        let is_link = self.path.is_symlink();
        let path = if is_link { self.path.canonicalize()? } else { self.path.clone() };
        disk.ensure_dir(path.parent().unwrap_or(&path))?;
        disk.write_durably(&path, &[self.document.to_string().as_bytes()])
    }
}
