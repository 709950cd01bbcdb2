//! Records when a peer was seen online, and gives its availability and its weekly pattern.
//!
//! Invariant: time that was not observed, as when this computer was off, counts neither as online
//! nor as offline.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

pub const HOURS_IN_WEEK: usize = 168;
/// The most spans that are kept for one peer, however often it comes and goes.
const MAX_SPANS: usize = 4096;
/// Each hour of the weekly pattern remembers at most this many seconds of observation. An hour
/// comes round once a week, so that is about four weeks.
const PATTERN_MEMORY_SECONDS: f32 = 4.0 * 3600.0;

/// A stretch of time throughout which a peer was seen to be online, or offline. Its ends are in
/// seconds on the steady clock.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Span {
    pub start: f64,
    pub end: f64,
    pub online: bool,
}

/// The observations of one peer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Uptime {
    /// The recent observations, oldest first.
    pub spans: VecDeque<Span>,
    /// Seconds online and seconds observed, for each hour of the week from Monday 00:00 UTC.
    pattern: Vec<(f32, f32)>,
}

/// Returns the hour of the week that a time falls in. Hour 0 starts on Monday at 00:00 UTC.
pub fn hour_of_week(unix_seconds: i64) -> usize {
    // 1970 began on a Thursday, three days into its week.
    let hours_since_a_monday = unix_seconds.div_euclid(3600) + 3 * 24;
    hours_since_a_monday.rem_euclid(HOURS_IN_WEEK as i64) as usize
}

impl Uptime {
    /// Records an observation that was made in `hour` of the week. Spans that ended more than
    /// `window` seconds before it are forgotten.
    pub fn observe(&mut self, span: Span, hour: usize, window: f64) {
        self.add_span(span, window);
        self.add_to_pattern(span, hour);
    }

    fn add_span(&mut self, span: Span, window: f64) {
        self.spans.retain(|old| {
            // A span that starts after the new one means that the steady clock lost its file and
            // went back. Keeping it would hide the new observations.
            let is_in_the_past = old.start <= span.start;
            let is_recent = old.end >= span.end - window;
            is_in_the_past && is_recent
        });
        match self.spans.back_mut() {
            // The new span continues the last one.
            Some(last) if last.online == span.online && last.end >= span.start => {
                last.end = span.end;
            }
            _ => self.spans.push_back(span),
        }
        if self.spans.len() > MAX_SPANS {
            self.spans.pop_front();
        }
    }

    fn add_to_pattern(&mut self, span: Span, hour: usize) {
        self.pattern.resize(HOURS_IN_WEEK, (0.0, 0.0));
        let (online, observed) = &mut self.pattern[hour % HOURS_IN_WEEK];
        let seconds = (span.end - span.start) as f32;
        let seconds_online = if span.online { seconds } else { 0.0 };
        // Once the memory is full, both sums are scaled down to fit it. Their ratio stays the same,
        // and old weeks count for less and less.
        let scale = (PATTERN_MEMORY_SECONDS / (*observed + seconds)).min(1.0);
        *online = (*online + seconds_online) * scale;
        *observed = (*observed + seconds) * scale;
    }

    /// Returns the fraction of the observed time in the last `window` seconds that the peer was
    /// online. Returns `None` until `min_observed` seconds, or half the window if that is less,
    /// have been observed.
    pub fn availability(&self, now: f64, window: f64, min_observed: f64) -> Option<f64> {
        let mut online = 0.0;
        let mut observed = 0.0;
        for span in &self.spans {
            let seconds_in_window = (span.end.min(now) - span.start.max(now - window)).max(0.0);
            observed += seconds_in_window;
            if span.online {
                online += seconds_in_window;
            }
        }
        let has_seen_enough = observed > 0.0 && observed >= min_observed.min(window / 2.0);
        has_seen_enough.then(|| online / observed)
    }

    /// Returns the fraction of each hour of the week that the peer is online, or `None` for an hour
    /// that was never observed.
    pub fn week(&self) -> Vec<Option<f32>> {
        let fraction_online = |hour: usize| {
            let &(online, observed) = self.pattern.get(hour)?;
            (observed > 0.0).then(|| online / observed)
        };
        (0..HOURS_IN_WEEK).map(fraction_online).collect()
    }
}
