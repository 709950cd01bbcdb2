//! Peers going online and offline, crashing, and coming back after a crash.
//!
//! A crash destroys the peer's own data and all the rows that it holds for others.

use super::peer::{Crash, Peer, ServerRepair, State};
use super::state::{Population, exponential};
use crate::policy::Thresholds;
use crate::sim::links::Link;
use crate::sim::system::grid::{STEP, STEPS_IN_DAY};
use crate::sim::system::setting::Response;
use crate::sim::trace::WEEK;

/// The mean time for which a crashed peer stays away, under the delayed and assisted responses.
const MEAN_ABSENCE: f64 = WEEK;
/// The server checks the backups of crashed owners four times a day.
const STEPS_BETWEEN_SERVER_CHECKS: usize = STEPS_IN_DAY / 4;

impl Population<'_> {
    /// Brings one peer to the start of `step`, before any data moves in it.
    pub fn update_peer(&mut self, index: usize, step: usize) {
        if self.peers[index].next_crash_at <= self.now {
            self.crash(index);
        }
        if let Peer { state: State::Crashed { until }, crash: Some(crash), .. } = self.peers[index]
        {
            if until <= self.now {
                self.begin_restore(index);
            } else if self.is_server_check_due(index, crash, step) {
                self.begin_server_repair_if_at_risk(index);
            }
        }
        self.update_presence(index, step);
    }

    fn crash(&mut self, index: usize) {
        let absence = self.draw_absence();
        let health = self.believed_health(index);
        let peer = &mut self.peers[index];
        // A second crash before the restore has ended counts as part of the first.
        if peer.crash.is_none() {
            let could_have_sent = peer.seconds_online * peer.link.up;
            peer.crash = Some(Crash {
                time: self.now,
                was_backup_finished: peer.is_backup_finished,
                was_loss_unavoidable: could_have_sent < self.setting.backup_bytes,
                loss_estimate_if_safe: health.meets_thresholds.then_some(health.loss),
            });
        }
        let back_at = self.now + absence;
        let lifetime = exponential(self.setting.thresholds.lifetime, &mut self.environment_rng);
        peer.state = State::Crashed { until: back_at };
        peer.next_crash_at = back_at + lifetime;
        // Owners learn of the loss when the peer comes back, or at the timeout if that is sooner.
        self.lose_hosted_rows(index, self.now + absence.min(self.setting.timeout));
    }

    /// Draws how long a crashed peer stays away.
    fn draw_absence(&mut self) -> f64 {
        // The number is drawn under every response, so that all use the random stream alike.
        let random_absence = exponential(MEAN_ABSENCE, &mut self.environment_rng);
        match self.setting.response {
            Response::Immediate => 0.0,
            Response::Delayed | Response::Assisted => random_absence,
            Response::Late => Thresholds::default().restore_delay,
        }
    }

    /// Marks every row at `holder` as lost. Their owners find out, and plan again, at `noticed_at`.
    fn lose_hosted_rows(&mut self, holder: usize, noticed_at: f64) {
        for owner in std::mem::take(&mut self.peers[holder].hosted_owners) {
            let owner = &mut self.peers[owner];
            for row in &mut owner.rows {
                if usize::from(row.holder) == holder && !row.is_lost() {
                    row.loss_noticed_at = Some(noticed_at);
                }
            }
            owner.next_plan_at = owner.next_plan_at.min(noticed_at);
        }
    }

    fn is_server_check_due(&self, owner: usize, crash: Crash, step: usize) -> bool {
        let has_timed_out = self.now >= crash.time + self.setting.timeout;
        self.setting.response == Response::Assisted
            && step.is_multiple_of(STEPS_BETWEEN_SERVER_CHECKS)
            && has_timed_out
            && self.peers[owner].server_repair == ServerRepair::Idle
    }

    /// Sets whether the peer is online in this step, and how many bytes its link can carry in it.
    fn update_presence(&mut self, index: usize, step: usize) {
        let peer = &mut self.peers[index];
        let trace_step = step + peer.trace_offset;
        if step.is_multiple_of(STEPS_IN_DAY) {
            peer.availability = self.grid.availability(peer.node, trace_step);
        }
        peer.is_online = match peer.state {
            State::Working => self.grid.is_online(peer.node, trace_step),
            State::Crashed { .. } => false,
            State::Restoring { .. } => true,
        };
        let seconds = if peer.is_online { STEP } else { 0.0 };
        peer.budget = Link { up: peer.link.up * seconds, down: peer.link.down * seconds };
        peer.seconds_online += seconds;
        if peer.is_online {
            peer.last_seen = self.now;
        }
    }
}
