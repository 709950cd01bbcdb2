//! The results of simulated populations, as JSON, tables and a plot.
//!
//! A figure for which nothing was measured is NaN, which is null in JSON and a dash in a table.

use serde::Serialize;

use super::tally::Tally;
use crate::sim::plot::{Line, Plot};
use crate::sim::report::{Table, decimal_or_dash, percent_or_dash};
use crate::sim::stats::{deciles, distribution, mean_or_nan};
use crate::sim::system::setting::Setting;
use crate::sim::trace::HOUR;

/// The setting and the results of one population. [`Tally`] explains the counts.
#[derive(Serialize)]
pub struct Summary {
    peers: usize,
    friends: usize,
    k: u8,
    days: usize,
    redundancy_rule: &'static str,
    response: &'static str,
    backups_finished: usize,
    /// The mean redundancy of the finished backups.
    redundancy: f64,
    /// Each list of deciles has the 10th, 50th and 90th percentiles.
    backup_seconds_deciles: [f64; 3],
    restore_seconds_deciles: [f64; 3],
    estimate_over_measured_deciles: [f64; 3],
    crashes: usize,
    lost: usize,
    lost_unfinished: usize,
    lost_unavoidably: usize,
    safe_crashes: usize,
    safe_lost: usize,
    safe_losses_expected: f64,
    server_bytes: f64,
    /// `server_bytes` as a share of the size of all backups, for the table of losses.
    #[serde(skip)]
    server_share: f64,
    /// The time of every backup and of every restore, for the plot.
    #[serde(skip)]
    backup_seconds: Vec<f64>,
    #[serde(skip)]
    restore_seconds: Vec<f64>,
}

impl Summary {
    pub fn new(setting: &Setting, tally: Tally) -> Self {
        Self {
            peers: tally.peers,
            friends: setting.friends(),
            k: setting.k,
            days: setting.days,
            redundancy_rule: setting.redundancy.name(),
            response: setting.response.name(),
            backups_finished: tally.redundancy.len(),
            redundancy: mean_or_nan(&tally.redundancy),
            backup_seconds_deciles: deciles(&tally.backup_seconds),
            restore_seconds_deciles: deciles(&tally.restore_seconds),
            estimate_over_measured_deciles: deciles(&tally.estimate_over_measured),
            crashes: tally.crashes,
            lost: tally.lost,
            lost_unfinished: tally.lost_unfinished,
            lost_unavoidably: tally.lost_unavoidably,
            safe_crashes: tally.safe_crashes,
            safe_lost: tally.safe_lost,
            safe_losses_expected: tally.safe_losses_expected,
            server_bytes: tally.server_bytes,
            server_share: tally.server_bytes / (setting.backup_bytes * tally.peers as f64),
            backup_seconds: tally.backup_seconds,
            restore_seconds: tally.restore_seconds,
        }
    }
}

/// The results of the populations that one experiment compares. There is at least one.
#[derive(Serialize)]
#[serde(transparent)]
pub struct Summaries(pub Vec<Summary>);

impl Summaries {
    /// Tabulates storage, and the times of backups and restores. `experiment` begins the title.
    pub fn times_table(&self, experiment: &str) -> Table {
        let title = format!("{experiment}: mean storage, median times, and the estimate's deciles");
        let headings =
            [">finished", ">redundancy", ">backup, h", ">restore, h", ">estimate / measured"];
        let median_hours = |[_, median, _]: [f64; 3]| decimal_or_dash(median / HOUR, 1);
        self.table(title, &headings, |summary| {
            let ratios = summary.estimate_over_measured_deciles;
            vec![
                summary.backups_finished.to_string(),
                decimal_or_dash(summary.redundancy, 2),
                median_hours(summary.backup_seconds_deciles),
                median_hours(summary.restore_seconds_deciles),
                ratios.map(|ratio| decimal_or_dash(ratio, 2)).join(" "),
            ]
        })
    }

    /// Tabulates all crashes and losses. `experiment` begins the title.
    pub fn losses_table(&self, experiment: &str) -> Table {
        let headings =
            [">crashes", ">lost", ">unfinished", ">unavoidable", ">lost / safe", ">server sent"];
        self.table(format!("{experiment}: losses"), &headings, |summary| {
            vec![
                summary.crashes.to_string(),
                summary.lost.to_string(),
                summary.lost_unfinished.to_string(),
                summary.lost_unavoidably.to_string(),
                format!("{} / {}", summary.safe_lost, summary.safe_crashes),
                percent_or_dash(summary.server_share),
            ]
        })
    }

    /// Tabulates the losses of safe backups against their estimate. `experiment` begins the title.
    pub fn safe_losses_table(&self, experiment: &str) -> Table {
        let title = format!("{experiment}: crashes of owners whose backup was safe");
        self.table(title, &[">crashes", ">lost", ">expected"], |summary| {
            vec![
                summary.safe_crashes.to_string(),
                summary.safe_lost.to_string(),
                decimal_or_dash(summary.safe_losses_expected, 1),
            ]
        })
    }

    /// Makes a table with a row for each population: first its setting, and then its `cells`.
    fn table(
        &self,
        title: String,
        headings: &[&'static str],
        cells: impl Fn(&Summary) -> Vec<String>,
    ) -> Table {
        let row = |summary: &Summary| {
            let mut row = vec![
                summary.friends.to_string(),
                summary.k.to_string(),
                summary.redundancy_rule.into(),
                summary.response.into(),
            ];
            row.extend(cells(summary));
            row
        };
        let headings = [&[">friends", ">k", "rule", "response"], headings].concat();
        Table { title, headings, rows: self.0.iter().map(row).collect() }
    }

    /// Plots the distributions of backup and restore times. To keep the lines few, it shows only
    /// the populations that have the same response to crashes as the first.
    pub fn times_plot(&self) -> Plot {
        let mut lines = Vec::new();
        for summary in self.0.iter().filter(|summary| summary.response == self.0[0].response) {
            let line = |operation: &str, seconds: &[f64]| Line {
                name: format!("{operation}, {}", summary.redundancy_rule),
                points: distribution(seconds, HOUR),
            };
            lines.push(line("backup", &summary.backup_seconds));
            lines.push(line("restore", &summary.restore_seconds));
        }
        Plot {
            name: "system-times",
            title: "Time to back up and to restore".into(),
            x_label: "hours",
            y_label: "share finished",
            is_log_x: true,
            lines,
        }
    }
}
