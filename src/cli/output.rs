//! Writing to the terminal: lines, tables and progress bars. A closed pipe is no error.

use std::io::{IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use console::{Term, measure_text_width, style};
use indicatif::{ProgressBar, ProgressStyle};

use crate::owner::progress::Reading;

static FAILED: AtomicBool = AtomicBool::new(false);

/// Whether the output was cut short by anything but a reader that had seen enough.
pub fn has_failed() -> bool {
    FAILED.load(Ordering::Relaxed)
}

pub fn line(text: impl std::fmt::Display) {
    if let Err(failure) = writeln!(std::io::stdout().lock(), "{text}")
        && failure.kind() != std::io::ErrorKind::BrokenPipe
        && !FAILED.swap(true, Ordering::Relaxed)
    {
        error(&format!("cannot write the output: {failure}"));
    }
}

macro_rules! say {
    ($($argument:tt)*) => { $crate::cli::output::line(format_args!($($argument)*)) };
}
pub(super) use say;

pub fn json(value: &serde_json::Value) {
    line(format_args!("{value:#}"));
}

pub fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn warning(text: &str) {
    note(&format!("{} {text}", style("warning:").yellow().for_stderr()));
}

pub fn error(text: &str) {
    note(&format!("{} {text}", style("error:").red().bold().for_stderr()));
}

fn width() -> Option<usize> {
    let columns = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    columns.or(Term::stdout().size_checked().map(|(_, columns)| columns.into()))
}

/// A sentence, wrapped to the terminal under an indent.
pub fn paragraph(indent: usize, text: &str) {
    let (width, mut current) =
        (width().unwrap_or(usize::MAX).saturating_sub(indent).max(20), String::new());
    for word in text.split(' ') {
        if !current.is_empty()
            && measure_text_width(&current) + 1 + measure_text_width(word) > width
        {
            say!("{:indent$}{}", "", std::mem::take(&mut current));
        }
        current.extend([if current.is_empty() { "" } else { " " }, word]);
    }
    say!("{:indent$}{current}", "");
}

/// Columns from the right are left out until the table fits the terminal, but for the first `keep`.
/// A heading that starts with `>` has its column set to the right.
pub fn table(headings: &[&str], keep: usize, rows: impl IntoIterator<Item = Vec<String>>) {
    let head: Vec<String> =
        headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect();
    let rows: Vec<Vec<String>> = std::iter::once(head).chain(rows).collect();
    let mut widths: Vec<usize> = (0..headings.len())
        .map(|column| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0))
        .collect();
    let most = width().unwrap_or(usize::MAX);
    while widths.len() > keep && widths.iter().map(|width| width + 2).sum::<usize>() - 2 > most {
        widths.pop();
    }
    for (number, row) in rows.iter().enumerate() {
        let pad = |(column, width): (usize, &usize)| {
            let side = if headings[column].starts_with('>') {
                console::Alignment::Right
            } else {
                console::Alignment::Left
            };
            console::pad_str(&row[column], *width, side, None).into_owned()
        };
        let text = widths.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ");
        if number == 0 { line(style(text.trim_end()).dim()) } else { line(text.trim_end()) }
    }
}

/// A date and time in the user's zone.
pub fn local_time(timestamp: &str) -> String {
    let parsed = timestamp.parse::<jiff::Timestamp>();
    parsed.map_or_else(
        |_| timestamp.to_owned(),
        |time| {
            jiff::tz::TimeZone::system().to_datetime(time).strftime("%Y-%m-%d %H:%M").to_string()
        },
    )
}

/// Shows a command's progress: a bar on a terminal, and its notes anywhere.
#[derive(Default)]
pub struct Meter {
    bar: Option<(ProgressBar, String, bool)>,
}

impl Meter {
    pub fn show(&mut self, reading: Reading) {
        for text in &reading.notes {
            match &self.bar {
                Some((bar, ..)) => bar.suspend(|| note(text)),
                None => note(text),
            }
        }
        if reading.doing.is_empty() || !std::io::stderr().is_terminal() {
            return;
        }
        let has_total = reading.total > 0;
        if self
            .bar
            .as_ref()
            .is_none_or(|(_, doing, had_total)| (doing, *had_total) != (&reading.doing, has_total))
        {
            self.clear();
            let template = match has_total {
                true => {
                    "{msg} {wide_bar} {decimal_bytes}/{decimal_total_bytes}  {decimal_bytes_per_sec}  {eta} left"
                }
                false => "{msg} {spinner} {decimal_bytes}  {decimal_bytes_per_sec}",
            };
            let look = ProgressStyle::with_template(template)
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            let bar = ProgressBar::no_length()
                .with_style(look)
                .with_message(reading.doing.clone())
                .with_position(reading.done);
            bar.reset_eta();
            bar.enable_steady_tick(Duration::from_millis(200));
            self.bar = Some((bar, reading.doing, has_total));
        }
        if let Some((bar, ..)) = &self.bar {
            bar.set_length(reading.total.max(reading.done));
            bar.set_position(reading.done);
        }
    }

    fn clear(&mut self) {
        self.bar.take().iter().for_each(|(bar, ..)| bar.finish_and_clear());
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.clear();
    }
}
