//! Writes lines, tables, JSON and progress bars to the terminal.
//!
//! Answers go to standard output, and all else to standard error. Nothing here panics when a write
//! fails, and a closed pipe is not an error.

use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use console::{Alignment, Term, measure_text_width, style};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::owner::progress::Reading;

/// A paragraph is never wrapped to fewer columns than this.
const MIN_PARAGRAPH_WIDTH: usize = 20;
const COLUMN_GAP: &str = "  ";

static HAS_FAILED: AtomicBool = AtomicBool::new(false);

/// Returns true if some output was lost, other than to a reader that closed the pipe.
pub fn has_failed() -> bool {
    HAS_FAILED.load(Ordering::Relaxed)
}

/// Records that output was lost, and says so the first time.
fn report_lost_output(reason: impl std::fmt::Display) {
    if !HAS_FAILED.swap(true, Ordering::Relaxed) {
        error(&format!("cannot write the output: {reason}"));
    }
}

/// Writes a line to standard output.
pub fn line(text: impl std::fmt::Display) {
    if let Err(error) = writeln!(std::io::stdout().lock(), "{text}")
        && error.kind() != std::io::ErrorKind::BrokenPipe
    {
        report_lost_output(error);
    }
}

/// Like `println!`, but does not panic if the write fails.
macro_rules! say {
    ($($argument:tt)*) => { $crate::cli::output::line(format_args!($($argument)*)) };
}
pub(super) use say;

/// Prints an answer as JSON, with its keys sorted like those of an answer from the daemon.
pub fn json(answer: &impl Serialize) {
    match serde_json::to_value(answer) {
        Ok(value) => json_value(&value),
        Err(error) => report_lost_output(error),
    }
}

pub fn json_value(value: &serde_json::Value) {
    line(format_args!("{value:#}"));
}

/// Writes a line to standard error.
pub fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn warning(text: &str) {
    note(&format!("{} {text}", style("warning:").yellow().for_stderr()));
}

pub fn error(text: &str) {
    note(&format!("{} {text}", style("error:").red().bold().for_stderr()));
}

/// Returns the number of columns to fill. There is no limit if the output is not a terminal.
fn terminal_width() -> usize {
    let from_environment = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    let from_terminal = Term::stdout().size_checked().map(|(_rows, columns)| columns.into());
    from_environment.or(from_terminal).unwrap_or(usize::MAX)
}

/// Prints text that is indented and wrapped to the terminal's width.
pub fn paragraph(indent: usize, text: &str) {
    let width = terminal_width().saturating_sub(indent).max(MIN_PARAGRAPH_WIDTH);
    let mut current = String::new();
    for word in text.split(' ') {
        if !current.is_empty() {
            if measure_text_width(&current) + 1 + measure_text_width(word) > width {
                say!("{:indent$}{current}", "");
                current.clear();
            } else {
                current.push(' ');
            }
        }
        current.push_str(word);
    }
    say!("{:indent$}{current}", "");
}

/// Prints a table. Columns are left out from the right until it fits the terminal, but the first
/// `min_columns` always stay. A heading that starts with `>` has its column aligned to the right.
pub fn table(headings: &[&str], min_columns: usize, rows: impl IntoIterator<Item = Vec<String>>) {
    let head: Vec<String> =
        headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect();
    let rows: Vec<Vec<String>> = std::iter::once(head).chain(rows).collect();
    let mut widths: Vec<usize> = (0..headings.len())
        .map(|column| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0))
        .collect();
    let available = terminal_width();
    while widths.len() > min_columns && table_width(&widths) > available {
        widths.pop();
    }
    for (index, row) in rows.iter().enumerate() {
        let mut cells = Vec::new();
        for (column, width) in widths.iter().enumerate() {
            let is_right = headings[column].starts_with('>');
            let alignment = if is_right { Alignment::Right } else { Alignment::Left };
            cells.push(console::pad_str(&row[column], *width, alignment, None));
        }
        let text = cells.join(COLUMN_GAP);
        if index == 0 {
            line(style(text.trim_end()).dim());
        } else {
            line(text.trim_end());
        }
    }
}

fn table_width(column_widths: &[usize]) -> usize {
    let gaps = column_widths.len().saturating_sub(1);
    column_widths.iter().sum::<usize>() + gaps * COLUMN_GAP.len()
}

/// Shows a command's progress. The notes are always printed, and the bar only on a terminal.
#[derive(Default)]
pub struct Meter {
    stage: Option<Stage>,
}

impl Meter {
    pub fn show(&mut self, reading: Reading) {
        for text in &reading.notes {
            match &self.stage {
                Some(stage) => stage.bar.suspend(|| note(text)),
                None => note(text),
            }
        }
        if reading.doing.is_empty() || !std::io::stderr().is_terminal() {
            return;
        }
        // The old bar is cleared before a new one is drawn.
        self.stage.take_if(|stage| !stage.fits(&reading));
        let stage = self.stage.get_or_insert_with(|| Stage::begin(&reading));
        let (done, total) = amounts(&reading);
        stage.bar.set_length(total.max(done));
        stage.bar.set_position(done);
        stage.bar.set_prefix(reading.outlook.map(|outlook| outlook.text).unwrap_or_default());
    }
}

/// How much is done, and of how much. An outlook takes the place of the phase's own figures.
fn amounts(reading: &Reading) -> (u64, u64) {
    reading.outlook.as_ref().map_or((reading.done, reading.total), |it| (it.done, it.total))
}

fn template(reading: &Reading) -> &'static str {
    let (done, total) = amounts(reading);
    match (&reading.outlook, total > 0) {
        (Some(_), true) => "{msg} {wide_bar}\n{prefix}",
        (Some(_), false) => "{msg} {spinner}\n{prefix}",
        (None, true) => {
            "{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes}  {decimal_bytes_per_sec}  \
             {eta} left"
        }
        (None, false) if done > 0 => "{msg} {spinner} {decimal_bytes}  {decimal_bytes_per_sec}",
        (None, false) => "{msg} {spinner}",
    }
}

/// The progress bar for one stage of a command. It is cleared from the terminal when dropped.
struct Stage {
    bar: ProgressBar,
    doing: String,
    template: &'static str,
}

impl Stage {
    fn begin(reading: &Reading) -> Self {
        let template = template(reading);
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::no_length()
            .with_style(style)
            .with_message(reading.doing.clone())
            .with_position(amounts(reading).0);
        bar.reset_eta();
        bar.enable_steady_tick(Duration::from_millis(200));
        Self { bar, doing: reading.doing.clone(), template }
    }

    /// Returns true if this bar can go on to show `reading`.
    fn fits(&self, reading: &Reading) -> bool {
        self.doing == reading.doing && self.template == template(reading)
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
