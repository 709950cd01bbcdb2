//! The result of an experiment: JSON for programs, and tables and plots for people.

use serde::Serialize;

use super::plot::Plot;

#[derive(Debug, Default)]
pub struct Report {
    /// What `--json` prints. Keys are in alphabetical order, whatever the order of struct fields.
    pub json: serde_json::Value,
    pub tables: Vec<Table>,
    pub plots: Vec<Plot>,
}

impl Report {
    /// Makes a report whose JSON is `answer`. Numbers that are not finite become null.
    pub fn new(answer: &impl Serialize, tables: Vec<Table>, plots: Vec<Plot>) -> Self {
        // The conversion fails only for maps whose keys are not strings, which no answer has.
        let json = serde_json::to_value(answer).unwrap_or_default();
        Self { json, tables, plots }
    }
}

#[derive(Debug, Default)]
pub struct Table {
    pub title: String,
    /// A heading that starts with `>` marks a right-aligned column.
    pub headings: Vec<&'static str>,
    /// Each row has one cell for each heading.
    pub rows: Vec<Vec<String>>,
}

/// Formats a share as a percentage with one decimal.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", 100.0 * share)
}

/// Formats a share like [`percent`], or as a dash if there was nothing to measure.
pub fn percent_or_dash(share: f64) -> String {
    if share.is_finite() { percent(share) } else { "-".into() }
}

/// Formats a number with `digits` decimals, or as a dash if there was nothing to measure.
pub fn decimal_or_dash(value: f64, digits: usize) -> String {
    if value.is_finite() { format!("{value:.digits$}") } else { "-".into() }
}
