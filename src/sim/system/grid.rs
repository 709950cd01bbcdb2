//! A trace in steps of ten minutes, which repeats by whole weeks after its end.

use crate::policy::uptime::HOURS_IN_WEEK;
use crate::sim::trace::{HOUR, Trace};

pub const STEP: f64 = HOUR / STEPS_IN_HOUR as f64;
pub const STEPS_IN_HOUR: usize = 6;
pub const STEPS_IN_DAY: usize = 24 * STEPS_IN_HOUR;
pub const STEPS_IN_WEEK: usize = 7 * STEPS_IN_DAY;
/// As many weeks as the daemon's hour-of-week record remembers.
const REMEMBERED_WEEKS: usize = 4;
/// A byte for each node and step. Nodes beyond this are left out.
const MAX_CELLS: usize = 200 << 20;

pub struct Grid {
    online: Vec<Vec<bool>>,
    /// How many were recorded: at least a week.
    pub steps: usize,
}

impl Grid {
    pub fn new(trace: &Trace) -> Result<Self, String> {
        let steps = (trace.length / STEP) as usize;
        if steps < STEPS_IN_WEEK || trace.nodes.is_empty() {
            return Err(
                "whole populations need a trace of at least 7 days; check `--begin` and `--end`"
                    .into(),
            );
        }
        let nodes = trace.nodes.iter().take(MAX_CELLS / steps);
        let online = nodes.map(|node| {
            (0..steps).map(|step| node.is_online((step as f64 + 0.5) * STEP)).collect()
        });
        Ok(Self { online: online.collect(), steps })
    }

    pub fn nodes(&self) -> usize {
        self.online.len()
    }

    pub fn is_online(&self, node: usize, step: usize) -> bool {
        self.online[node][if step < self.steps {
            step
        } else {
            step % (self.steps - self.steps % STEPS_IN_WEEK)
        }]
    }

    fn share(&self, node: usize, steps: std::ops::Range<usize>) -> f64 {
        steps.clone().filter(|step| self.is_online(node, *step)).count() as f64
            / steps.len().max(1) as f64
    }

    /// Over the week before `step`.
    pub fn availability(&self, node: usize, step: usize) -> f64 {
        self.share(node, step.saturating_sub(STEPS_IN_WEEK)..step)
    }

    pub fn mean_availability(&self) -> f64 {
        (0..self.nodes()).map(|node| self.share(node, 0..self.steps)).sum::<f64>()
            / self.nodes() as f64
    }

    /// The share of each hour spent online in the weeks before `step`. Hour 0 is the one that starts at `step`.
    pub fn week(&self, node: usize, step: usize) -> Vec<f32> {
        let weeks = (step / STEPS_IN_WEEK).min(REMEMBERED_WEEKS);
        let hour = |hour: usize| {
            let starts = (1..=weeks).map(|back| step - back * STEPS_IN_WEEK + hour * STEPS_IN_HOUR);
            starts.map(|start| self.share(node, start..start + STEPS_IN_HOUR)).sum::<f64>()
                / weeks.max(1) as f64
        };
        (0..HOURS_IN_WEEK).map(|index| hour(index) as f32).collect()
    }
}
