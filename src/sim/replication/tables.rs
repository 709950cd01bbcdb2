//! The tables and the plot of `simulate replication`.

use super::hits::{CodeHits, ExamplePlacement, MfrHits, WholeFileHits, best_copies};
use super::load::{Fragmentation, Overflow};
use super::optimum::{File, logarithmic_copies};
use super::options::Options;
use crate::sim::plot::{Line, Plot};
use crate::sim::report::Table;

/// The plot's logarithmic axis of ranks is sampled in this many even steps.
const RANK_STEPS: u8 = 75;

/// Formats a share with two decimals, since the placements differ by little.
fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}

pub fn whole_files(results: &[WholeFileHits]) -> Table {
    let row = |result: &WholeFileHits| {
        vec![
            result.zipf.to_string(),
            result.up.to_string(),
            percent(result.logarithmic),
            percent(result.whole),
            percent(result.gap),
            percent(result.mfr),
        ]
    };
    Table {
        title: "Hit chance with whole files".into(),
        headings: vec![
            ">Zipf",
            ">up",
            ">logarithmic rule",
            ">best whole copies",
            ">gap",
            ">MFR steady state",
        ],
        rows: results.iter().map(row).collect(),
    }
}

pub fn erasure_codes(options: &Options, results: &[CodeHits]) -> Table {
    let row = |&CodeHits { k, n, bound, reached }: &CodeHits| {
        vec![format!("{k} of {n}"), percent(bound), percent(reached)]
    };
    let Options { zipf, up, .. } = options;
    Table {
        title: format!("Hit chance with erasure codes, at Zipf {zipf} and up {up}"),
        headings: vec!["code", ">bound", ">whole fragments"],
        rows: results.iter().map(row).collect(),
    }
}

pub fn top_k_mfr(results: &[MfrHits]) -> Table {
    let row = |result: &MfrHits| {
        vec![result.run.clone(), percent(result.independent), percent(result.trace)]
    };
    Table {
        title: "Hits of Top-K MFR".into(),
        headings: vec!["run", ">independent nodes", ">the trace's nodes"],
        rows: results.iter().map(row).collect(),
    }
}

pub fn counter_example(results: &[ExamplePlacement]) -> Table {
    let row = |result: &ExamplePlacement| {
        let copies: Vec<String> = result.copies.iter().map(f64::to_string).collect();
        vec![result.placement.into(), copies.join(", "), percent(result.hit)]
    };
    Table {
        title: "Where MFR is not optimal: two nodes, four files".into(),
        headings: vec!["placement", "copies", ">hit"],
        rows: results.iter().map(row).collect(),
    }
}

pub fn fragmentation(results: &[Fragmentation]) -> Table {
    let row = |result: &Fragmentation| {
        vec![
            result.fragments.to_string(),
            format!("{:.2}", result.ninetieth_percentile),
            format!("{:.2}", result.busiest),
        ]
    };
    Table {
        title: "Load as a multiple of the mean".into(),
        headings: vec![">fragments", ">90th percentile", ">busiest node"],
        rows: results.iter().map(row).collect(),
    }
}

pub fn overflow(results: &[Overflow]) -> Table {
    let row = |result: &Overflow| {
        vec![
            result.fragments.to_string(),
            result.refusing_nodes.to_string(),
            percent(result.refused),
            percent(result.extra_load),
            percent(result.hit),
        ]
    };
    let headings =
        vec![">fragments", ">refusing nodes", ">refused", ">extra load on others", ">hit"];
    Table { title: "Overflow".into(), headings, rows: results.iter().map(row).collect() }
}

/// Plots the best fractional and whole numbers of copies of a file against its rank by demand.
pub fn copies_plot(options: &Options, files: &[File]) -> Plot {
    let last_rank = files.len().min(options.space()) as f64;
    let rank_at = |step| last_rank.powf(f64::from(step) / f64::from(RANK_STEPS)).round() as usize;
    let mut ranks: Vec<usize> = (0..=RANK_STEPS).map(rank_at).collect();
    ranks.dedup();
    let line = |name: &str, copies: Vec<f64>| Line {
        name: name.into(),
        points: ranks.iter().map(|&rank| (rank as f64, copies[rank - 1])).collect(),
    };
    Plot {
        name: "replication",
        title: format!("Copies of each file, at Zipf {} and up {}", options.zipf, options.up),
        x_label: "rank by demand",
        y_label: "copies",
        is_log_x: true,
        lines: vec![
            line("logarithmic rule", logarithmic_copies(files, options.up, options.space())),
            line("best whole copies", best_copies(options, files, options.up)),
        ],
    }
}
