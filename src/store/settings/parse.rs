//! Reading `config.toml`, with errors that give the line and the likely fix.

use std::fmt::{self, Write};
use std::ops::Range;
use std::path::Path;

use toml_edit::{Document, Item, Value};

use super::Settings;
use super::keys::KEYS;
use crate::format::encoding;
use crate::format::escape::{shown, shown_path};

/// The sections that travel in the recovery record.
const PORTABLE: [&str; 2] = ["redundancy", "retention"];

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct SettingsError {
    file: Option<String>,
    line: Option<usize>,
    problem: String,
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place: Vec<String> = self
            .file
            .clone()
            .into_iter()
            .chain(self.line.map(|line| format!("line {line}")))
            .collect();
        write!(
            f,
            "{}{}{}",
            place.join(", "),
            if place.is_empty() { "" } else { ": " },
            self.problem
        )
    }
}

impl SettingsError {
    pub(super) fn whole(problem: String) -> Self {
        Self { file: None, line: None, problem }
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self { file: Some(shown_path(path)), ..self }
    }

    fn at(text: &str, span: Option<Range<usize>>, problem: String) -> Self {
        let line = span
            .map(|span| text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1);
        Self { file: None, line, problem }
    }
}

impl Settings {
    pub fn parse(bytes: &[u8]) -> Result<Self, SettingsError> {
        let text = encoding::decode(bytes).map_err(|line| SettingsError {
            file: None,
            line: Some(line),
            problem: "this is not Unicode text; save the file as UTF-8".into(),
        })?;
        let text = text.replace('\u{a0}', " ");
        let document =
            Document::parse(text.as_str()).map_err(|error| syntax_error(&text, &error))?;
        let mut settings = Self::default();
        for (section, item) in document.iter() {
            let span = document.key(section).and_then(toml_edit::Key::span);
            let table =
                item.as_table_like().filter(|_| KEYS.iter().any(|(known, ..)| *known == section));
            let table = table
                .ok_or_else(|| SettingsError::at(&text, span, unknown_section(section, item)))?;
            for (key, item) in table.iter() {
                let fail = |problem| {
                    SettingsError::at(&text, table.key(key).and_then(toml_edit::Key::span), problem)
                };
                let known = KEYS.iter().find(|(s, k, _)| (*s, *k) == (section, key));
                let (.., set) = known.ok_or_else(|| fail(unknown_key(section, key)))?;
                let value = item
                    .as_value()
                    .ok_or_else(|| fail(format!("`{key}` takes a value, not a section")))?;
                let written = spelled(&text, value);
                set(&mut settings, value)
                    .map_err(|fix| fail(format!("`{key}` cannot be {}: {fix}", shown(written))))?;
                if PORTABLE.contains(&section) {
                    let _ = writeln!(settings.portable, "{section}.{key} = {written}");
                }
            }
        }
        Ok(settings)
    }
}

fn spelled<'a>(text: &'a str, value: &Value) -> &'a str {
    value.span().and_then(|span| text.get(span)).unwrap_or_default()
}

fn syntax_error(text: &str, error: &toml_edit::TomlError) -> SettingsError {
    let mut failure =
        SettingsError::at(text, error.span(), shown(error.message().trim().replace('\n', "; ")));
    let line = failure.line.and_then(|number| text.lines().nth(number - 1)).unwrap_or_default();
    if line.contains(['“', '”', '‘', '’', '„']) {
        failure.problem = "it has curly quotes; replace them with plain ones (\")".into();
    } else if let Some((key, value)) = line.split('#').next().unwrap_or_default().split_once('=')
        && !value.contains(['"', '\'', '['])
        && !value.trim().is_empty()
        && !failure.problem.contains("duplicate")
    {
        failure.problem =
            format!("the value needs quotes: {} = \"{}\"", shown(key.trim()), shown(value.trim()));
    }
    failure
}

fn nearest<T>(typed: &str, choices: impl Iterator<Item = (&'static str, T)>) -> Option<T> {
    let typed = typed.to_lowercase().replace('-', "_");
    let scored = choices.map(|(name, choice)| (strsim::jaro_winkler(&typed, name), choice));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, choice)| choice)
}

fn unknown_section(name: &str, item: &Item) -> String {
    if item.is_value() {
        return unknown_key("", name);
    }
    match nearest(name, KEYS.iter().map(|(section, ..)| (*section, *section))) {
        Some(section) => {
            format!("there is no section [{}]; did you mean [{section}]?", shown(name))
        }
        None => {
            format!(
                "there is no section [{}]; remove it, or upgrade p2pbackup if it is from a newer one",
                shown(name)
            )
        }
    }
}

fn unknown_key(section: &str, key: &str) -> String {
    match nearest(key, KEYS.iter().map(|(section, key, _)| (*key, (*section, *key)))) {
        Some((home, known)) if known == key => {
            format!("`{key}` belongs under [{home}]; move it there")
        }
        Some((home, known)) if home == section => {
            format!("there is no setting `{}`; did you mean `{known}`?", shown(key))
        }
        Some((home, known)) => {
            format!("there is no setting `{}`; did you mean `{known}`, under [{home}]?", shown(key))
        }
        None => {
            format!(
                "there is no setting `{}`; remove it, or upgrade p2pbackup if it is from a newer one",
                shown(key)
            )
        }
    }
}
