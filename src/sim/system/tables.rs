//! Measurements as tables, JSON and plots.

use serde_json::{Value, json};

use super::Experiment;
use super::estimates::NAMES;
use super::peer::{Setting, Tally};
use crate::sim::report::{Plot, Report, Table};
use crate::sim::trace::HOUR;

/// An estimate is good within this factor of the measured time.
const GOOD: f64 = 1.5;

/// Not a number if there are no values, which a table shows as a dash and JSON as null.
fn quantile(values: &[f64], share: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get((share * sorted.len().saturating_sub(1) as f64).round() as usize)
        .copied()
        .unwrap_or(f64::NAN)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn deciles(values: &[f64]) -> [f64; 3] {
    [0.1, 0.5, 0.9].map(|share| quantile(values, share))
}

/// From the 2nd percentile to the 98th, since the tails would stretch the axis.
fn distribution(values: &[f64], unit: f64) -> Vec<(f64, f64)> {
    (1..50)
        .map(|step| f64::from(step) / 50.0)
        .map(|share| (quantile(values, share) / unit, share))
        .collect()
}

fn fixed(value: f64, digits: usize) -> String {
    if value.is_finite() { format!("{value:.digits$}") } else { "-".into() }
}

fn percent(share: f64) -> String {
    if share.is_finite() { format!("{:.1}%", 100.0 * share) } else { "-".into() }
}

fn word(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").to_lowercase()
}

fn population_json((setting, tally): &(Setting, Tally)) -> Value {
    json!({
        "peers": tally.peers, "friends": setting.circle - 1, "k": setting.k, "days": setting.days,
        "redundancy_rule": word(setting.redundancy), "response": word(setting.response),
        "backups_finished": tally.redundancy.len(), "redundancy": mean(&tally.redundancy),
        "backup_seconds_deciles": deciles(&tally.backup_seconds),
        "restore_seconds_deciles": deciles(&tally.restore_seconds),
        "estimate_over_measured_deciles": deciles(&tally.estimate_over_measured),
        "crashes": tally.crashes, "lost": tally.lost, "lost_unfinished": tally.lost_unfinished,
        "lost_unavoidably": tally.lost_hopeless, "safe_crashes": tally.safe_crashes, "safe_lost": tally.safe_lost,
        "safe_losses_expected": tally.safe_expected, "server_bytes": tally.server_bytes,
    })
}

pub fn populations(report: &mut Report, experiment: Experiment, runs: &[(Setting, Tally)]) {
    report.json[word(experiment)] = runs.iter().map(population_json).collect();
    let name = if experiment == Experiment::Paper {
        "One population".into()
    } else {
        format!("{experiment:?}")
    };
    let mut table = |title: &str,
                     headings: &[&'static str],
                     cells: &dyn Fn(&Setting, &Tally) -> Vec<String>| {
        let row = |(setting, tally): &(Setting, Tally)| {
            let Setting { circle, k, redundancy, response, .. } = setting;
            [
                vec![word(circle - 1), word(k), word(redundancy), word(response)],
                cells(setting, tally),
            ]
            .concat()
        };
        let headings = [&[">friends", ">k", "rule", "response"], headings].concat();
        report.tables.push(Table {
            title: format!("{name}: {title}"),
            headings,
            rows: runs.iter().map(row).collect(),
        });
    };
    if experiment == Experiment::Calibration {
        return table(
            "crashes of owners whose backup was safe",
            &[">crashes", ">lost", ">expected"],
            &|_, tally| {
                vec![word(tally.safe_crashes), word(tally.safe_lost), fixed(tally.safe_expected, 1)]
            },
        );
    }
    let headings =
        [">finished", ">redundancy", ">backup, h", ">restore, h", ">estimate / measured"];
    table("mean storage, median times, and the estimate's deciles", &headings, &|_, tally| {
        let hours = |seconds| fixed(quantile(seconds, 0.5) / HOUR, 1);
        let ratios = deciles(&tally.estimate_over_measured).map(|ratio| fixed(ratio, 2)).join(" ");
        let (finished, storage) = (word(tally.redundancy.len()), fixed(mean(&tally.redundancy), 2));
        vec![finished, storage, hours(&tally.backup_seconds), hours(&tally.restore_seconds), ratios]
    });
    let headings =
        [">crashes", ">lost", ">unfinished", ">unavoidable", ">lost / safe", ">server sent"];
    table("losses", &headings, &|setting, tally| {
        let counts =
            [tally.crashes, tally.lost, tally.lost_unfinished, tally.lost_hopeless].map(word);
        let server = percent(tally.server_bytes / (setting.size * tally.peers as f64));
        [counts.to_vec(), vec![format!("{} / {}", tally.safe_lost, tally.safe_crashes), server]]
            .concat()
    });
    if experiment == Experiment::Paper {
        let shown = runs.iter().filter(|(setting, _)| setting.response == runs[0].0.response);
        let lines = shown.flat_map(|(setting, tally)| {
            [("backup", &tally.backup_seconds), ("restore", &tally.restore_seconds)].map(
                |(what, seconds)| {
                    (format!("{what}, {}", word(setting.redundancy)), distribution(seconds, HOUR))
                },
            )
        });
        let (title, lines) = ("Time to back up and to restore".into(), lines.collect());
        report.plots.push(Plot {
            name: "system-times",
            title,
            x: "hours",
            y: "share finished",
            is_log_x: true,
            lines,
        });
    }
}

type Rows<T> = [(usize, u8, Vec<Option<T>>)];

pub fn first(report: &mut Report, samples: &Rows<(f64, f64)>) {
    let (mut rows, mut values) = (Vec::new(), Vec::new());
    for (friends, k, pairs) in samples {
        let (one_by_one, k_first): (Vec<f64>, Vec<f64>) = pairs.iter().flatten().copied().unzip();
        let savings: Vec<f64> =
            pairs.iter().flatten().map(|(slow, fast)| 1.0 - fast / slow).collect();
        let (slow, fast, median) = (mean(&one_by_one), mean(&k_first), quantile(&savings, 0.5));
        let (saving, unfinished) = (1.0 - fast / slow, pairs.len() - savings.len());
        let [slow_hours, fast_hours] = [slow, fast].map(|seconds| fixed(seconds / HOUR, 1));
        rows.push(vec![
            word(friends),
            word(k),
            slow_hours,
            fast_hours,
            percent(saving),
            percent(median),
            word(unfinished),
        ]);
        values.push(json!({
            "friends": friends, "k": k, "one_by_one_seconds": slow, "k_first_seconds": fast,
            "saving": saving, "median_saving": median, "unfinished": unfinished,
        }));
    }
    report.json["first"] = values.into();
    let headings = vec![
        ">friends",
        ">k",
        ">one by one, h",
        ">k first, h",
        ">saving",
        ">median saving",
        ">unfinished",
    ];
    report.tables.push(Table {
        title: "Mean time until a first backup is restorable".into(),
        headings,
        rows,
    });
}

pub fn estimates(report: &mut Report, samples: &Rows<[f64; 4]>) {
    let (mut rows, mut values) = (Vec::new(), Vec::new());
    let column = |cases: &[Option<[f64; 4]>], index: usize| -> Vec<f64> {
        cases.iter().flatten().map(|all| all[index]).collect()
    };
    let mut add = |friends: Value, k: Value, cases: &[Option<[f64; 4]>]| {
        let unfinished = cases.iter().filter(|case| case.is_none()).count();
        let cell = |value: &Value| if value.is_null() { "all".into() } else { value.to_string() };
        let mut row = vec![cell(&friends), cell(&k)];
        let mut value = json!({ "friends": friends, "k": k, "unfinished": unfinished });
        for (index, name) in NAMES.iter().enumerate() {
            let ratios = column(cases, index);
            // A restore that outlasts the trace counts against every estimate.
            let good = ratios.iter().filter(|ratio| (1.0 / GOOD..=GOOD).contains(*ratio)).count()
                as f64
                / cases.len() as f64;
            row.push(percent(good));
            value[name.replace(' ', "_")] =
                json!({ "within_factor": good, "deciles": deciles(&ratios) });
        }
        row.push(word(unfinished));
        rows.push(row);
        values.push(value);
    };
    samples.iter().for_each(|(friends, k, cases)| add(json!(friends), json!(k), cases));
    let all: Vec<_> = samples.iter().flat_map(|(.., cases)| cases).copied().collect();
    add(Value::Null, Value::Null, &all);
    report.json["estimates"] = values.into();
    let headings = vec![
        ">friends",
        ">k",
        ">equation 4",
        ">pooled",
        ">replay",
        ">replay from now",
        ">unfinished",
    ];
    report.tables.push(Table {
        title: format!("Restores within a factor {GOOD} of the estimate"),
        headings,
        rows,
    });
    report.plots.push(Plot {
        name: "system-estimates",
        title: "Estimates of restore time".into(),
        x: "estimated over measured time",
        y: "share of restores",
        is_log_x: true,
        lines: (0..)
            .zip(NAMES)
            .map(|(index, name)| (name.into(), distribution(&column(&all, index), 1.0)))
            .collect(),
    });
}
