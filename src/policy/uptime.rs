//! When a peer was seen online.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

pub const HOURS_IN_WEEK: usize = 168;
/// Bounds a record however often a peer comes and goes.
const MAX_SPANS: usize = 4096;
/// Each hour of the week remembers about this many weeks.
const PATTERN_SECONDS: f32 = 4.0 * 3600.0;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Span {
    pub start: f64,
    pub end: f64,
    pub online: bool,
}

/// Time that no span covers was not observed, and counts neither way.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Uptime {
    pub spans: VecDeque<Span>,
    /// Seconds online and seconds observed, for each hour of the week from Monday 00:00 UTC.
    pattern: Vec<(f32, f32)>,
}

pub fn hour_of_week(unix_seconds: i64) -> usize {
    // 1970 began on a Thursday.
    (unix_seconds.div_euclid(3600) + 72).rem_euclid(HOURS_IN_WEEK as i64) as usize
}

impl Uptime {
    pub fn observe(&mut self, span: Span, hour: usize, window: f64) {
        // Spans from the future would hide the present; they mean the clock's file was lost.
        self.spans.retain(|old| old.start <= span.start && old.end >= span.end - window);
        match self.spans.back_mut() {
            Some(last) if last.online == span.online && last.end >= span.start => {
                last.end = span.end
            }
            _ => self.spans.push_back(span),
        }
        if self.spans.len() > MAX_SPANS {
            self.spans.pop_front();
        }
        self.pattern.resize(HOURS_IN_WEEK, (0.0, 0.0));
        let (online, observed) = &mut self.pattern[hour % HOURS_IN_WEEK];
        let seconds = (span.end - span.start) as f32;
        let fade = (PATTERN_SECONDS / (*observed + seconds)).min(1.0);
        *online = (*online + if span.online { seconds } else { 0.0 }) * fade;
        *observed = (*observed + seconds) * fade;
    }

    /// Time seen online over time observed, once at least `enough` seconds were observed.
    pub fn availability(&self, now: f64, window: f64, enough: f64) -> Option<f64> {
        let (mut online, mut observed) = (0.0, 0.0);
        for span in &self.spans {
            let seconds = (span.end.min(now) - span.start.max(now - window)).max(0.0);
            observed += seconds;
            online += if span.online { seconds } else { 0.0 };
        }
        (observed > 0.0 && observed >= enough.min(window / 2.0)).then(|| online / observed)
    }

    /// The share of each hour of the week spent online, where that hour was ever observed.
    pub fn week(&self) -> Vec<Option<f32>> {
        let share = |hour| {
            self.pattern
                .get(hour)
                .filter(|(_, observed)| *observed > 0.0)
                .map(|(online, observed)| online / observed)
        };
        (0..HOURS_IN_WEEK).map(share).collect()
    }
}
