//! The error for settings that cannot be used.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use crate::format::escape::shown_path;

/// What is wrong and how to fix it, with the file and the line where those are known.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct SettingsError {
    file: Option<String>,
    pub(super) line: Option<usize>,
    pub(super) problem: String,
}

impl fmt::Display for SettingsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let problem = &self.problem;
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{file}, line {line}: {problem}"),
            (Some(file), None) => write!(f, "{file}: {problem}"),
            (None, Some(line)) => write!(f, "line {line}: {problem}"),
            (None, None) => write!(f, "{problem}"),
        }
    }
}

impl SettingsError {
    /// Lines are numbered from 1.
    pub(super) fn new(line: Option<usize>, problem: String) -> Self {
        Self { file: None, line, problem }
    }

    /// An error on the line of `text` where the byte range `span` starts.
    pub(super) fn at(text: &str, span: Option<Range<usize>>, problem: String) -> Self {
        let line_of = |offset| text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
        Self::new(span.map(|span| line_of(span.start)), problem)
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self { file: Some(shown_path(path)), ..self }
    }
}
