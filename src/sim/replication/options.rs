//! The flags of `simulate replication`. The doc comments of the fields are the text of `--help`.

use std::ops::RangeInclusive;

use clap::value_parser;

#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// How many nodes share their space
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u16).range(2..=250))]
    pub nodes: u16,
    /// How many files fit on each node
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u16).range(1..=100))]
    pub room: u16,
    /// How many files are asked for
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=50_000))]
    pub files: u32,
    /// How steeply demand falls with a file's rank: Zipf's exponent, from 0 to 3
    #[arg(long, default_value_t = 1.2, value_parser = |text: &str| parse_within(text, 0.0..=3.0))]
    pub zipf: f64,
    /// The chance that a node is up, from 0.01 to 0.99
    #[arg(long, default_value_t = 0.5, value_parser = |text: &str| parse_within(text, 0.01..=0.99))]
    pub up: f64,
    /// How many requests each run of Top-K MFR gets; the first half warms it up
    #[arg(long, default_value_t = 400_000, value_parser = value_parser!(u32).range(2..=20_000_000))]
    pub requests: u32,
}

impl Options {
    /// Returns how many files fit on all the nodes together.
    pub(super) fn space(&self) -> usize {
        usize::from(self.nodes) * usize::from(self.room)
    }
}

/// Parses a number that must lie in `range`.
pub fn parse_within(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
}
