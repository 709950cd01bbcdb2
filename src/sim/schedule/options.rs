//! The flags of `simulate schedule`. The doc comments of the fields are the text of `--help`.

use clap::value_parser;

#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// Fragments to transfer, one for each peer
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u16).range(1..=5000))]
    pub needed: u16,
    /// Peers to choose from
    #[arg(long, default_value_t = 220, value_parser = value_parser!(u16).range(1..=5000))]
    pub peers: u16,
    /// Fragments that the owner uploads in an hour
    #[arg(long, default_value_t = 9.0, value_parser = parse_rate)]
    pub rate: f64,
    /// Transfers to average over, each with its own peers and start
    #[arg(long, default_value_t = 300, value_parser = value_parser!(u32).range(1..=100_000))]
    pub runs: u32,
    /// Days over which a peer's availability is measured
    #[arg(long, value_name = "DAYS", default_value_t = 7)]
    #[arg(value_parser = value_parser!(u16).range(1..=365))]
    pub history: u16,
    /// Also vary the peers from --needed to twice that, and plot the times
    #[arg(long)]
    pub sweep: bool,
    /// Also let a group upload to each other at once, against the optimum of a linear programme
    /// (at most 60 runs)
    #[arg(long)]
    pub congestion: bool,
    /// Nodes in that group; the time to solve grows steeply with it
    #[arg(long, default_value_t = 12, requires = "congestion")]
    #[arg(value_parser = value_parser!(u16).range(2..=24))]
    pub group: u16,
    /// Also try hour-of-week forecasts, tuned on one half of the trace and scored on the other
    #[arg(long)]
    pub forecast: bool,
}

fn parse_rate(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|rate| (0.01..=10_000.0).contains(rate))
        .ok_or("give a number from 0.01 to 10000")
}
