//! Tests of the load measurements, and of the whole replication experiment.

use serde_json::Value;

use super::experiment::run;
use super::load::{fragmentation, overflow};
use super::optimum::zipf;
use super::options::{Options, parse_within};
use crate::sim::trace::Trace;

fn options() -> Options {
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
    assert!((report["counter_example"][1]["hit"].as_f64().unwrap() - 6.75 / 13.0).abs() < 1e-12);
}

#[test]
fn extreme_options_give_numbers_or_an_error() {
    let least = Options { nodes: 2, room: 1, files: 1, zipf: 0.0, up: 0.99, requests: 2 };
    assert!(!json(&least).unwrap().to_string().contains("null"));
    assert!(json(&Options { nodes: 200, ..options() }).unwrap_err().contains("usable nodes"));
    assert!(json(&Options { nodes: 200, room: 100, ..options() }).unwrap_err().contains("--room"));
    assert!(parse_within("NaN", 0.0..=3.0).is_err());
}

#[test]
fn fragments_even_the_load_and_refusals_move_it() {
    let options = options();
    let files = zipf(100, 1.2);
    let busiest = |fragments| fragmentation(&options, &files, fragments, 1).busiest;
    assert!(busiest(30) < 1.5 && busiest(1) > 2.0);
    let [little, .., much] = overflow(&options, &files, 30, 1);
    assert!(
        0.0 < little.extra_load && little.extra_load < much.extra_load && much.hit < little.hit
    );
}
