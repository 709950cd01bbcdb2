//! Tests of the population, first-backup and estimate experiments.

use clap::Parser;
use serde_json::Value;

use super::case::{Case, Home};
use super::experiment::run;
use super::first_backup::{SendOrder, seconds_until_restorable};
use super::grid::{Grid, STEPS_IN_WEEK};
use super::options::Options;
use super::{decide, estimates};
use crate::sim::links::{Link, Links};
use crate::sim::report::Report;
use crate::sim::trace::{Presence, Trace, WEEK};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    options: Options,
}

/// Runs the experiments with command-line `flags`.
fn report(flags: &str, trace: &Trace) -> Result<Report, String> {
    let command =
        Command::try_parse_from(["system"].into_iter().chain(flags.split_whitespace())).unwrap();
    run(&command.options, trace, &Links::default(), 1)
}

fn generated() -> Trace {
    Trace::cut(&Trace::generate(60, 3, 1), None, None).unwrap()
}

fn always_on(weeks: f64) -> Trace {
    Trace { nodes: vec![Presence::new(vec![(0.0, weeks * WEEK)])], length: weeks * WEEK }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn equation_3_gives_its_reference_value() {
    assert_eq!(decide::fixed_n(64, 0.36, 375), 222);
    assert_eq!(decide::fixed_n(3, 0.36, 5), 5);
}

#[test]
fn adaptive_redundancy_stores_less_and_finishes_sooner() {
    let flags =
        "--experiment paper --peers 50 --k 8 --days 21 --lifetime-days 365 --response immediate";
    let json = report(flags, &generated()).unwrap().json;
    let adaptive = &json["paper"][0];
    let fixed = &json["paper"][1];
    assert!(number(&adaptive["redundancy"]) < 0.7 * number(&fixed["redundancy"]), "{json}");
    assert!(
        number(&adaptive["backup_seconds_deciles"][1])
            < number(&fixed["backup_seconds_deciles"][1])
    );
    assert_eq!(json, report(flags, &generated()).unwrap().json);
}

#[test]
fn steady_peers_stop_at_the_least_safe_number() {
    let flags = "--experiment paper --peers 20 --k 4 --days 3 --gigabytes 1 \
                 --lifetime-days 1000 --response immediate";
    let json = report(flags, &always_on(1.0)).unwrap().json;
    assert_eq!(
        (number(&json["paper"][0]["redundancy"]), number(&json["paper"][1]["redundancy"])),
        (1.5, 1.0)
    );
}

#[test]
fn only_an_assisted_response_uses_the_server() {
    let flags = "--experiment paper --peers 40 --k 4 --days 60 --redundancy adaptive";
    let json = report(flags, &generated()).unwrap().json;
    let used: Vec<bool> =
        (0..3).map(|run| number(&json["paper"][run]["server_bytes"]) > 0.0).collect();
    assert_eq!(used, [false, false, true]);
}

#[test]
fn steady_holders_make_estimates_exact_and_k_first_saves_the_redundancy() {
    let grid = Grid::new(&always_on(2.0)).unwrap();
    let home = Home { node: 0, link: Link { up: 1e6, down: 1e8 }, availability: 1.0 };
    let case = Case {
        start: STEPS_IN_WEEK,
        backup_bytes: 1e10,
        k: 2,
        owner: home,
        holders: vec![home; 4],
    };
    let ratios = estimates::ratios(&case, &grid).unwrap();
    assert!(
        ratios.iter().zip([2.0, 1.0, 1.0, 1.0]).all(|(ratio, exact)| (ratio - exact).abs() < 1e-6),
        "{ratios:?}"
    );
    let seconds = |order| seconds_until_restorable(&case, &grid, order).unwrap().round();
    assert_eq!((seconds(SendOrder::KFirst), seconds(SendOrder::OneByOne)), (10_000.0, 19_750.0));
}

#[test]
fn odd_settings_give_a_report_or_a_reason() {
    assert!(report("", &always_on(0.5)).unwrap_err().contains("7 days"));
    assert!(report("", &always_on(1.2)).unwrap_err().contains("11 days"));
    assert!(report("--peers 64", &always_on(2.0)).unwrap_err().contains("--peers"));
    let odd = report(
        "--peers 2 --k 1 --days 2 --lifetime-days 1 --gigabytes 10000 --cases 1",
        &generated(),
    )
    .unwrap();
    assert!(
        odd.tables
            .iter()
            .all(|table| table.rows.iter().all(|row| row.len() == table.headings.len()))
    );
    assert!(odd.plots.iter().all(|plot| !plot.svg().contains("NaN")));
}
