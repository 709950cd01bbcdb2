//! A trace sampled in steps of ten minutes. After its end, it repeats its whole weeks.

use std::ops::Range;

use crate::policy::uptime::HOURS_IN_WEEK;
use crate::sim::trace::{HOUR, Presence, Trace};

/// The length of a step, in seconds.
pub const STEP: f64 = HOUR / STEPS_IN_HOUR as f64;
const STEPS_IN_HOUR: usize = 6;
pub const STEPS_IN_DAY: usize = 24 * STEPS_IN_HOUR;
pub const STEPS_IN_WEEK: usize = 7 * STEPS_IN_DAY;
/// A usual week is averaged over as many weeks as the daemon's hour-of-week record remembers.
const REMEMBERED_WEEKS: usize = 4;
/// The grid takes a byte for each node and step. Nodes that do not fit in this many are left out.
const MAX_BYTES: usize = 200 << 20;

pub struct Grid {
    /// For each node and step, whether the node is online in the middle of the step.
    online: Vec<Vec<bool>>,
    /// How many steps the trace records, which is at least a week's worth.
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
        let sample = |node: &Presence| {
            (0..steps).map(|step| node.is_online((step as f64 + 0.5) * STEP)).collect()
        };
        let online = trace.nodes.iter().take(MAX_BYTES / steps).map(sample).collect();
        Ok(Self { online, steps })
    }

    pub fn node_count(&self) -> usize {
        self.online.len()
    }

    pub fn is_online(&self, node: usize, step: usize) -> bool {
        if step < self.steps {
            return self.online[node][step];
        }
        let steps_in_whole_weeks = self.steps - self.steps % STEPS_IN_WEEK;
        self.online[node][step % steps_in_whole_weeks]
    }

    /// Returns the share of the week before `step` that the node spent online.
    pub fn availability(&self, node: usize, step: usize) -> f64 {
        self.share_online(node, step.saturating_sub(STEPS_IN_WEEK)..step)
    }

    /// Returns the share of the time online, over all nodes and the whole trace.
    pub fn mean_availability(&self) -> f64 {
        let shares = (0..self.node_count()).map(|node| self.share_online(node, 0..self.steps));
        shares.sum::<f64>() / self.node_count() as f64
    }

    /// Returns the share of each hour of the week that the node spent online, averaged over the
    /// weeks before `step`. Hour 0 is the hour of the week that starts at `step`.
    pub fn usual_week(&self, node: usize, step: usize) -> Vec<f32> {
        let weeks = (step / STEPS_IN_WEEK).min(REMEMBERED_WEEKS);
        let usual_share = |hour: usize| {
            let shares = (1..=weeks).map(|weeks_ago| {
                let start = step - weeks_ago * STEPS_IN_WEEK + hour * STEPS_IN_HOUR;
                self.share_online(node, start..start + STEPS_IN_HOUR)
            });
            shares.sum::<f64>() / weeks.max(1) as f64
        };
        (0..HOURS_IN_WEEK).map(|hour| usual_share(hour) as f32).collect()
    }

    fn share_online(&self, node: usize, steps: Range<usize>) -> f64 {
        let total = steps.len().max(1);
        let online = steps.filter(|step| self.is_online(node, *step)).count();
        online as f64 / total as f64
    }
}
