//! Downloads of a backup from its holders: by an owner who restores after a crash, or by the server
//! that repairs a crashed owner's backup.

use super::peer::{ServerRepair, State};
use super::state::Population;
use super::tally::Recovery;
use crate::sim::system::grid::STEP;

/// A download may end this many bytes short, because rounding errors add up over its steps.
const TOLERANCE_BYTES: f64 = 1.0;

impl Population<'_> {
    /// Starts the restore of an owner who is back after a crash.
    pub fn begin_restore(&mut self, owner: usize) {
        let estimated_seconds = self.believed_health(owner).restore_seconds;
        let peer = &mut self.peers[owner];
        peer.state = State::Restoring { since: self.now, estimated_seconds };
        // The server keeps a complete copy, but gives up an unfinished download.
        if peer.server_repair == ServerRepair::Downloading {
            peer.server_repair = ServerRepair::Idle;
        }
        self.begin_download(owner);
    }

    /// Has the server download a crashed owner's backup, if that is restorable but no longer safe.
    pub fn begin_server_repair_if_at_risk(&mut self, owner: usize) {
        let health = self.believed_health(owner);
        if health.restorable && health.loss > self.setting.thresholds.max_loss {
            self.peers[owner].server_repair = ServerRepair::Downloading;
            self.begin_download(owner);
        }
    }

    fn begin_download(&mut self, owner: usize) {
        let row_bytes = self.setting.row_bytes();
        let peer = &mut self.peers[owner];
        for row in &mut peer.rows {
            row.unfetched = row_bytes;
        }
        peer.unrestored = self.setting.backup_bytes;
    }

    /// Runs one step of the download of the owner's backup, if one is under way.
    pub fn download(&mut self, owner: usize) {
        let peer = &self.peers[owner];
        let downlink = match (peer.state, peer.server_repair) {
            (State::Restoring { .. }, _) => peer.budget.down,
            (_, ServerRepair::Downloading) => f64::INFINITY,
            _ => return,
        };
        let needed = peer.unrestored;
        let server_has_copy = peer.server_repair == ServerRepair::HasCopy;
        let stored_rows = peer.rows.iter().filter(|row| row.is_stored());
        let obtainable: f64 = stored_rows.map(|row| row.unfetched).sum();
        let is_lost = !server_has_copy && obtainable < needed - TOLERANCE_BYTES;

        // A server that has a copy supplies whatever the holders leave unused of the downlink.
        let limit = downlink.min(needed);
        let from_holders = self.fetch_from_holders(owner, limit);
        let fetched = if server_has_copy { limit } else { from_holders };
        self.tally.server_bytes += fetched - from_holders;

        let peer = &mut self.peers[owner];
        peer.unrestored = needed - fetched;
        peer.budget.down = (peer.budget.down - fetched).max(0.0);
        if peer.unrestored <= TOLERANCE_BYTES {
            self.complete_download(owner);
        } else if is_lost {
            self.fail_download(owner);
        }
    }

    /// Fetches up to `limit` bytes, from each holder in proportion to what it can send in this
    /// step. Returns how many bytes were fetched.
    fn fetch_from_holders(&mut self, owner: usize, limit: f64) -> f64 {
        let mut rows = std::mem::take(&mut self.peers[owner].rows);
        let offered: f64 = rows
            .iter()
            .filter(|row| row.is_stored())
            .map(|row| row.unfetched.min(self.peers[usize::from(row.holder)].budget.up))
            .sum();
        let fetched = offered.min(limit);
        if fetched > 0.0 {
            for row in rows.iter_mut().filter(|row| row.is_stored()) {
                let uplink = &mut self.peers[usize::from(row.holder)].budget.up;
                let bytes = row.unfetched.min(*uplink) * (fetched / offered);
                row.unfetched -= bytes;
                *uplink -= bytes;
            }
        }
        self.peers[owner].rows = rows;
        fetched
    }

    /// Ends a download that has fetched the whole backup.
    fn complete_download(&mut self, owner: usize) {
        let peer = &mut self.peers[owner];
        if let State::Restoring { since, estimated_seconds } = peer.state {
            let seconds = self.now + STEP - since;
            self.tally.restore_seconds.push(seconds);
            self.tally.estimate_over_measured.push(estimated_seconds / seconds);
            self.resume_work(owner, Recovery::Restored);
        } else {
            peer.server_repair = ServerRepair::HasCopy;
            peer.next_plan_at = self.now;
        }
    }

    /// Ends a download for which too few rows are left.
    fn fail_download(&mut self, owner: usize) {
        let peer = &mut self.peers[owner];
        if matches!(peer.state, State::Restoring { .. }) {
            // The data is lost, and the owner begins a new backup from nothing.
            peer.backup_began_at = self.now;
            peer.seconds_online = 0.0;
            peer.is_backup_finished = false;
            self.drop_rows(owner, |_| true);
            self.resume_work(owner, Recovery::Lost);
        } else {
            peer.server_repair = ServerRepair::Idle;
        }
    }

    /// Counts the owner's crash as ended, and lets it back up again.
    fn resume_work(&mut self, owner: usize, recovery: Recovery) {
        let peer = &mut self.peers[owner];
        if let Some(crash) = peer.crash.take() {
            self.tally.count_crash(crash, recovery);
        }
        peer.state = State::Working;
        peer.server_repair = ServerRepair::Idle;
        peer.next_plan_at = self.now;
        peer.upload_queue.clear();
    }
}
