//! Dividing scarce space among files by their demand (Kangasharju, Ross and Turner).

mod erasure;
mod load;
mod mfr;
mod optimum;

use std::ops::RangeInclusive;

use rand::seq::index;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use self::erasure::Code;
use self::mfr::Community;
use self::optimum::{File, hit, logarithmic, zipf};
use super::report::{Plot, Report, Table};
use super::trace::Trace;

/// The dynamic programme's table grows with the square of the space.
const MAX_SPACE: usize = 5000;

#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// How many nodes share their space
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(2..=250))]
    pub nodes: u16,
    /// How many files fit on each node
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..=100))]
    pub room: u16,
    /// How many files are asked for
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..=50_000))]
    pub files: u32,
    /// How steeply demand falls with a file's rank: Zipf's exponent, from 0 to 3
    #[arg(long, default_value_t = 1.2, value_parser = |text: &str| within(text, 0.0..=3.0))]
    pub zipf: f64,
    /// The chance that a node is up, from 0.01 to 0.99
    #[arg(long, default_value_t = 0.5, value_parser = |text: &str| within(text, 0.01..=0.99))]
    pub up: f64,
    /// How many requests each run of Top-K MFR gets; the first half warms it up
    #[arg(long, default_value_t = 400_000, value_parser = clap::value_parser!(u32).range(2..=20_000_000))]
    pub requests: u32,
}

fn within(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("give a number from {} to {}", range.start(), range.end()))
}

impl Options {
    fn space(&self) -> usize {
        usize::from(self.nodes) * usize::from(self.room)
    }

    fn best_copies(&self, files: &[File], up: f64) -> Vec<f64> {
        // With one size, no file needs more copies than a more wanted one has.
        optimum::whole(files, up, self.space(), |place| {
            (self.space() / (place + 1)).min(self.nodes.into())
        })
    }
}

fn demands(files: &[File]) -> Vec<f64> {
    files.iter().map(|file| file.demand).collect()
}

fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}

fn table(title: impl Into<String>, headings: &[&'static str], rows: Vec<Vec<String>>) -> Table {
    Table { title: title.into(), headings: headings.to_vec(), rows }
}

/// The settings of the paper's table I.
fn optima(options: &Options, rng: &mut ChaCha8Rng) -> (Value, Table) {
    let case = |(exponent, up): (f64, f64)| {
        let files = zipf(options.files as usize, exponent);
        let whole = hit(&files, &options.best_copies(&files, up), up);
        let rule = hit(&files, &logarithmic(&files, up, options.space()), up);
        let community = Community::new(
            vec![up; options.nodes.into()],
            options.room.into(),
            demands(&files),
            rng,
        );
        let (steady, gap) = (community.loads().iter().sum(), (1.0 - whole / rule).max(0.0));
        let json = json!({ "zipf": exponent, "up": up, "logarithmic": rule, "whole": whole, "gap": gap, "mfr": steady });
        let setting = [exponent.to_string(), up.to_string()];
        (json, setting.into_iter().chain([rule, whole, gap, steady].map(percent)).collect())
    };
    let (json, rows) = [(1.2, 0.2), (1.2, 0.5), (1.2, 0.9), (0.8, 0.2), (0.8, 0.5), (0.8, 0.9)]
        .into_iter()
        .map(case)
        .unzip();
    let headings =
        [">Zipf", ">up", ">logarithmic rule", ">best whole copies", ">gap", ">MFR steady state"];
    (Value::Array(json), table("Hit chance with whole files", &headings, rows))
}

fn codes(options: &Options, files: &[File]) -> (Value, Table) {
    let (up, nodes, space) = (options.up, options.nodes.into(), options.space());
    let case = |(k, n): (u8, u8)| {
        let code = Code { k, n };
        let (bound, reached) =
            (code.bound(files, up, nodes, space), code.reached(files, up, nodes, space));
        let row = vec![format!("{k} of {n}"), percent(bound), percent(reached)];
        (json!({ "k": k, "n": n, "bound": bound, "reached": reached }), row)
    };
    let fitting =
        [(1, 1), (2, 4), (4, 12), (16, 48)].into_iter().filter(|(_, n)| usize::from(*n) <= nodes);
    let (json, rows) = fitting.map(case).unzip();
    let title = format!("Hit chance with erasure codes, at Zipf {} and up {up}", options.zipf);
    (Value::Array(json), table(title, &["code", ">bound", ">whole fragments"], rows))
}

/// Top-K MFR request by request: on nodes that are up independently, and on nodes of the trace.
fn adaptive(
    options: &Options,
    files: &[File],
    trace: &Trace,
    rng: &mut ChaCha8Rng,
) -> (Value, Table) {
    let (nodes, room, requests) =
        (usize::from(options.nodes), options.room.into(), options.requests);
    let drawn: Vec<_> = index::sample(rng, trace.nodes.len(), nodes)
        .iter()
        .map(|node| &trace.nodes[node])
        .collect();
    let up =
        drawn.iter().map(|node| node.seconds_online(0.0, trace.length) / trace.length).collect();
    let real = Community::new(up, room, demands(files), rng);
    let model = Community::new(vec![options.up; nodes], room, demands(files), rng);
    let run = |k: usize| {
        let model = model.simulate(k, requests, rng, |_, _, rng| rng.random_bool(options.up));
        let real = real.simulate(k, requests, rng, |node, passed, _| {
            drawn[node].is_online(passed * trace.length)
        });
        (format!("K = {k}"), model, real)
    };
    let mut runs: Vec<_> =
        [1, 5].into_iter().filter(|k| *k < nodes).chain([nodes]).map(run).collect();
    runs.push(("steady state".into(), model.loads().iter().sum(), real.loads().iter().sum()));
    let json = runs
        .iter()
        .map(|(run, model, real)| json!({ "run": run, "independent": model, "trace": real }))
        .collect();
    let rows = runs
        .into_iter()
        .map(|(run, model, real)| vec![run, percent(model), percent(real)])
        .collect();
    (json, table("Hits of Top-K MFR", &["run", ">independent nodes", ">the trace's nodes"], rows))
}

fn counter_example() -> (Value, Table) {
    let community = Community::counter_example();
    let files: Vec<File> =
        community.demands.iter().map(|demand| File { demand: *demand, size: 1 }).collect();
    let steady: Vec<f64> =
        community.steady_state().iter().map(|holders| holders.len() as f64).collect();
    let case = |(name, copies): (&str, Vec<f64>)| {
        let (hit, listed) =
            (hit(&files, &copies, 0.5), copies.iter().map(f64::to_string).collect::<Vec<_>>());
        (
            json!({ "placement": name, "copies": copies, "hit": hit }),
            vec![name.into(), listed.join(", "), percent(hit)],
        )
    };
    let (json, rows) = [("MFR", steady), ("best", optimum::whole(&files, 0.5, 4, |_| 2))]
        .into_iter()
        .map(case)
        .unzip();
    (
        Value::Array(json),
        table(
            "Where MFR is not optimal: two nodes, four files",
            &["placement", "copies", ">hit"],
            rows,
        ),
    )
}

fn fragmentation(options: &Options, files: &[File], seed: u64) -> (Value, Table) {
    let cases =
        [1, 10, 30, 80].map(|fragments| load::fragmentation(options, files, fragments, seed));
    let row = |case: &load::Fragmentation| {
        vec![
            case.fragments.to_string(),
            format!("{:.2}", case.ninetieth_percentile),
            format!("{:.2}", case.busiest),
        ]
    };
    let headings = [">fragments", ">90th percentile", ">busiest node"];
    (
        json!(cases),
        table("Load as a multiple of the mean", &headings, cases.iter().map(row).collect()),
    )
}

fn overflow(options: &Options, files: &[File], seed: u64) -> (Value, Table) {
    let cases: Vec<_> =
        [1, 30].into_iter().flat_map(|count| load::overflow(options, files, count, seed)).collect();
    let row = |case: &load::Overflow| {
        let counts = [case.fragments, case.refusing_nodes].map(|count| count.to_string());
        counts.into_iter().chain([case.refused, case.extra_load, case.hit].map(percent)).collect()
    };
    let headings = [">fragments", ">refusing nodes", ">refused", ">extra load on others", ">hit"];
    (json!(cases), table("Overflow", &headings, cases.iter().map(row).collect()))
}

fn plot(options: &Options, files: &[File]) -> Plot {
    let line = |name: &str, copies: Vec<f64>| {
        // Ranks spaced evenly on the logarithmic axis.
        let last = files.len().min(options.space()) as f64;
        let mut ranks: Vec<usize> =
            (0..=75).map(|step| last.powf(f64::from(step) / 75.0).round() as usize).collect();
        ranks.dedup();
        (name.into(), ranks.iter().map(|rank| (*rank as f64, copies[rank - 1])).collect())
    };
    Plot {
        name: "replication",
        title: format!("Copies of each file, at Zipf {} and up {}", options.zipf, options.up),
        x: "rank by demand",
        y: "copies",
        is_log_x: true,
        lines: vec![
            line("logarithmic rule", logarithmic(files, options.up, options.space())),
            line("best whole copies", options.best_copies(files, options.up)),
        ],
    }
}

pub fn run(options: &Options, trace: &Trace, seed: u64) -> Result<Report, String> {
    if options.space() > MAX_SPACE {
        return Err(format!(
            "`--nodes` times `--room` is {}; the most is {MAX_SPACE}",
            options.space()
        ));
    }
    if trace.nodes.len() < options.nodes.into() {
        return Err(format!(
            "`--nodes` is {}, but the trace's usable nodes number {}",
            options.nodes,
            trace.nodes.len()
        ));
    }
    let (files, mut rng) =
        (zipf(options.files as usize, options.zipf), ChaCha8Rng::seed_from_u64(seed));
    let parts = [
        ("optima", optima(options, &mut rng)),
        ("erasure", codes(options, &files)),
        ("mfr", adaptive(options, &files, trace, &mut rng)),
        ("counter_example", counter_example()),
        ("fragmentation", fragmentation(options, &files, seed)),
        ("overflow", overflow(options, &files, seed)),
    ];
    let (json, tables) =
        parts.into_iter().map(|(name, (json, table))| ((name.to_owned(), json), table)).unzip();
    Ok(Report { json: Value::Object(json), tables, plots: vec![plot(options, &files)] })
}

#[cfg(test)]
mod tests {
    use super::*;

    pub fn options() -> Options {
        Options { nodes: 20, room: 2, files: 100, zipf: 1.2, up: 0.5, requests: 500 }
    }

    fn json(options: &Options) -> Result<Value, String> {
        let trace = Trace::cut(&Trace::generate(30, 1, 1), None, None)?;
        run(options, &trace, 1).map(|report| report.json)
    }

    #[test]
    fn a_seed_replays_and_mfr_stays_under_the_optimum() {
        let report = json(&options()).unwrap();
        assert_eq!(report, json(&options()).unwrap());
        for case in report["optima"].as_array().unwrap() {
            let [mfr, whole, rule] =
                ["mfr", "whole", "logarithmic"].map(|name| case[name].as_f64().unwrap());
            assert!(mfr <= whole + 1e-12 && whole <= rule + 1e-12);
        }
        assert!(
            (report["counter_example"][1]["hit"].as_f64().unwrap() - 6.75 / 13.0).abs() < 1e-12
        );
    }

    #[test]
    fn extreme_options_give_numbers_or_an_error() {
        let least = Options { nodes: 2, room: 1, files: 1, zipf: 0.0, up: 0.99, requests: 2 };
        assert!(!json(&least).unwrap().to_string().contains("null"));
        assert!(json(&Options { nodes: 200, ..options() }).unwrap_err().contains("usable nodes"));
        assert!(
            json(&Options { nodes: 200, room: 100, ..options() }).unwrap_err().contains("--room")
        );
        assert!(within("NaN", 0.0..=3.0).is_err());
    }
}
