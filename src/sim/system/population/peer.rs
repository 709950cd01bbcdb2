//! The state of one simulated peer, both as an owner and as a holder.

use crate::policy::Slot;
use crate::sim::links::Link;

/// One row of all of an owner's packs, which is what one holder stores for it.
#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub holder: Slot,
    /// The bytes that are still to be uploaded.
    pub unsent: f64,
    /// The bytes that the download under way has not yet fetched.
    pub unfetched: f64,
    /// This is set when the holder crashes, to the time at which the owner learns of the loss.
    pub loss_noticed_at: Option<f64>,
}

impl Row {
    /// Returns whether the holder has lost the row, even if the owner does not know it yet.
    pub fn is_lost(&self) -> bool {
        self.loss_noticed_at.is_some()
    }

    pub fn is_known_lost(&self, now: f64) -> bool {
        self.loss_noticed_at.is_some_and(|time| time <= now)
    }

    /// Returns whether the holder really has all of the row.
    pub fn is_stored(&self) -> bool {
        self.unsent <= 0.0 && !self.is_lost()
    }

    /// Returns whether the upload of the row has begun and can still be completed.
    pub fn is_partial(&self) -> bool {
        self.unsent > 0.0 && !self.is_lost()
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    /// The peer has its data, and is online when the trace says so.
    Working,
    /// The peer has crashed, and stays offline until the given time.
    Crashed { until: f64 },
    /// The peer is back after a crash, and stays online until its restore ends.
    Restoring { since: f64, estimated_seconds: f64 },
}

/// What the server is doing for a crashed owner. It acts only under `Response::Assisted`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ServerRepair {
    Idle,
    /// The server is downloading the backup from its holders.
    Downloading,
    /// The server has the whole backup, so it can make new rows and serve the owner's restore.
    HasCopy,
}

/// How a backup stood when its owner crashed.
#[derive(Debug, Clone, Copy)]
pub struct Crash {
    pub time: f64,
    pub was_backup_finished: bool,
    /// Whether the owner had not been online long enough to send even one copy.
    pub was_loss_unavoidable: bool,
    /// The estimated chance of loss, if the backup was safe, that is, if it met the thresholds.
    pub loss_estimate_if_safe: Option<f64>,
}

#[derive(Debug, Clone)]
pub struct Peer {
    /// The node of the trace that says when this peer is online.
    pub node: usize,
    /// The step of the trace at which this peer starts. Peers that share a node start in different
    /// weeks.
    pub trace_offset: usize,
    pub link: Link,
    /// The share of the last week that its node spent online, updated once a day.
    pub availability: f64,
    pub is_online: bool,
    pub last_seen: f64,
    /// The bytes that it can still send and receive in this step.
    pub budget: Link,
    pub state: State,
    pub server_repair: ServerRepair,
    pub next_crash_at: f64,
    /// The crash from which it has not yet recovered.
    pub crash: Option<Crash>,
    /// The owners for whom it holds a row.
    pub hosted_owners: Vec<usize>,
    /// The rows of its own backup.
    pub rows: Vec<Row>,
    /// The holders whom the last plan chose and who still lack their row, in the order of service.
    pub upload_queue: Vec<Slot>,
    /// The earliest time at which it plans its uploads again.
    pub next_plan_at: f64,
    /// The bytes that the download under way still needs.
    pub unrestored: f64,
    /// When its backup began. A peer that loses its data begins a new backup.
    pub backup_began_at: f64,
    /// How long it has been online since its backup began.
    pub seconds_online: f64,
    /// Whether its backup has been finished at some time, even if it needs repair now.
    pub is_backup_finished: bool,
}

impl Peer {
    /// Makes a peer that has not begun its backup, and holds nothing for others.
    pub fn new(node: usize, trace_offset: usize, link: Link, next_crash_at: f64) -> Self {
        Self {
            node,
            trace_offset,
            link,
            availability: 0.0,
            is_online: false,
            last_seen: 0.0,
            budget: Link { up: 0.0, down: 0.0 },
            state: State::Working,
            server_repair: ServerRepair::Idle,
            next_crash_at,
            crash: None,
            hosted_owners: Vec::new(),
            rows: Vec::new(),
            upload_queue: Vec::new(),
            next_plan_at: 0.0,
            unrestored: 0.0,
            backup_began_at: 0.0,
            seconds_online: 0.0,
            is_backup_finished: false,
        }
    }
}
