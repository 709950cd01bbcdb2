//! When nodes are online: read from `.avt` files, or generated.

use std::path::Path;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

use crate::policy::DAY;

pub const HOUR: f64 = 3600.0;
pub const WEEK: f64 = 7.0 * DAY;
/// The papers use only nodes that are online this share of the time: 4 hours a day.
const LEAST_AVAILABILITY: f64 = 4.0 / 24.0;
const MAX_FILE_BYTES: u64 = 256 << 20;
/// Experiments keep a value for each node and hour.
const MAX_LENGTH: f64 = 3.0 * 365.0 * DAY;

/// One node's periods online, in seconds from the start of the trace: in order, and apart.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Presence {
    pub periods: Vec<(f64, f64)>,
}

impl Presence {
    /// Takes periods in any order, and joins those that touch.
    pub fn new(mut periods: Vec<(f64, f64)>) -> Self {
        periods.retain(|(start, end)| end > start);
        periods.sort_by(|a, b| a.0.total_cmp(&b.0));
        periods.dedup_by(|next, last| {
            let touches = next.0 <= last.1;
            if touches {
                last.1 = last.1.max(next.1);
            }
            touches
        });
        Self { periods }
    }

    /// The periods that end after `time`.
    pub fn after(&self, time: f64) -> &[(f64, f64)] {
        &self.periods[self.periods.partition_point(|(_, end)| *end <= time)..]
    }

    pub fn is_online(&self, time: f64) -> bool {
        self.after(time).first().is_some_and(|(start, _)| *start <= time)
    }

    pub fn seconds_online(&self, from: f64, to: f64) -> f64 {
        let within = self.after(from).iter().take_while(|(start, _)| *start < to);
        within.map(|(start, end)| end.min(to) - start.max(from)).sum()
    }
}

#[derive(Debug, Clone, Default)]
pub struct Trace {
    pub nodes: Vec<Presence>,
    /// In seconds.
    pub length: f64,
}

pub fn read_text(path: &Path) -> Result<String, String> {
    use std::io::Read;
    let mut text = String::new();
    let read = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_string(&mut text));
    match read.map_err(|error| format!("cannot read {path:?}: {error}"))? as u64 {
        ..=MAX_FILE_BYTES => Ok(text),
        _ => Err(format!("{path:?} is larger than 256 MiB; use a part of it")),
    }
}

impl Trace {
    /// Each line is `id count start end start end ...`.
    pub fn parse(text: &str) -> Result<Vec<Presence>, String> {
        let lines = text.trim_start_matches('\u{feff}').lines().zip(1..);
        let node = |(line, number): (&str, usize)| {
            let numbers: Option<Vec<f64>> = line
                .split_whitespace()
                .skip(1)
                .map(|word| word.parse().ok().filter(|x: &f64| x.is_finite()))
                .collect();
            match numbers.as_deref() {
                Some([count, times @ ..])
                    if 2.0 * count == times.len() as f64 && times.len() % 2 == 0 =>
                {
                    let periods: Vec<_> = times.chunks(2).map(|pair| (pair[0], pair[1])).collect();
                    match periods.iter().all(|(start, end)| start <= end) {
                        true => Ok(Presence::new(periods)),
                        false => Err(format!(
                            "line {number} of the trace has a period that ends before it starts"
                        )),
                    }
                }
                _ => Err(format!(
                    "line {number} of the trace is not `id count start end start end ...`"
                )),
            }
        };
        lines
            .filter(|(line, _)| !line.trim().is_empty() && !line.trim_start().starts_with('#'))
            .map(node)
            .collect()
    }

    /// The part from `begin` to `end`, with the nodes that are online 4 hours a day in it.
    pub fn cut(nodes: &[Presence], begin: Option<f64>, end: Option<f64>) -> Result<Self, String> {
        let periods = || nodes.iter().flat_map(|node| &node.periods);
        let last = periods().map(|period| period.1).fold(0.0, f64::max);
        let begin = begin.unwrap_or_else(|| periods().map(|period| period.0).fold(last, f64::min));
        let length = end.unwrap_or(last).min(last) - begin;
        if !(HOUR..=MAX_LENGTH).contains(&length) {
            return Err(
                "the trace must span from an hour to three years; check `--begin` and `--end`"
                    .into(),
            );
        }
        let cut = |node: &Presence| {
            Presence::new(
                node.periods
                    .iter()
                    .map(|(a, b)| ((a - begin).max(0.0), (b - begin).min(length)))
                    .collect(),
            )
        };
        let nodes: Vec<Presence> = nodes
            .iter()
            .map(cut)
            .filter(|node| node.seconds_online(0.0, length) >= LEAST_AVAILABILITY * length)
            .collect();
        if nodes.is_empty() {
            return Err(
                "no node of the trace is online 4 hours a day; check `--begin` and `--end`".into(),
            );
        }
        Ok(Self { nodes, length })
    }

    /// Office, evening and always-on computers in a few time zones. Time 0 is Monday 00:00.
    pub fn generate(nodes: usize, weeks: u32, seed: u64) -> Vec<Presence> {
        let mut rng = ChaCha20Rng::seed_from_u64(seed);
        let node = |_| {
            // The hour of switching on, the hours on, and the chance of that on a weekday and at the weekend.
            let (from, hours, weekday, weekend) = match rng.random_range(0..10) {
                0..4 => (8.5, 9.5, 0.92, 0.12),
                4..7 => (17.5, 6.5, 0.8, 0.9),
                7..9 => (9.0, 14.0, 0.8, 0.7),
                _ => (0.0, 26.0, 0.96, 0.96),
            };
            let zone: f64 = rng.random_range(-3.0..3.0);
            let mut day = |day: u32| {
                let start =
                    f64::from(day) * DAY + (from + zone + rng.random_range(-1.0..1.0)) * HOUR;
                let end = start + hours * rng.random_range(0.75..1.25) * HOUR;
                let is_on = rng.random_bool(if day % 7 < 5 { weekday } else { weekend });
                is_on.then_some((start.max(0.0), end.min(f64::from(weeks) * WEEK)))
            };
            Presence::new((0..7 * weeks).filter_map(&mut day).collect())
        };
        (0..nodes).map(node).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_is_cut_and_its_rare_nodes_are_left_out() {
        let nodes =
            Trace::parse("# two nodes\na 3 0 5000\t9000 20000 4000 6000\r\n\nb 1 1000 1500\n")
                .unwrap();
        let trace = Trace::cut(&nodes, Some(1000.0), Some(11_000.0)).unwrap();
        assert_eq!(trace.nodes, [Presence { periods: vec![(0.0, 5000.0), (8000.0, 10_000.0)] }]);
        assert_eq!(trace.nodes[0].seconds_online(4000.0, 9000.0), 2000.0);
        assert!(trace.nodes[0].is_online(8000.0) && !trace.nodes[0].is_online(5000.0));
    }

    #[test]
    fn a_wrong_line_is_named() {
        for line in ["b 2 1 2", "b 1 1 x", "b 1 5 2", "b 1 nan 2", "b", "b 0.5 1"] {
            assert!(
                Trace::parse(&format!("a 1 0 9\n{line}")).unwrap_err().starts_with("line 2"),
                "{line}"
            );
        }
    }

    #[test]
    fn generated_nodes_keep_days_and_weeks() {
        let nodes = Trace::generate(300, 2, 1);
        assert_eq!(nodes, Trace::generate(300, 2, 1));
        let online = |day: f64, hour: f64| {
            nodes.iter().filter(|node| node.is_online(day * DAY + hour * HOUR)).count()
        };
        assert!(
            online(2.0, 14.0) > 2 * online(2.0, 4.0) && online(2.0, 14.0) > online(6.0, 14.0) + 40
        );
    }
}
