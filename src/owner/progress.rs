//! Reporting on a long command: how far it has come, and which files it had problems with.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::format::escape::shown;

/// The most notes that are kept until someone collects them. One more replaces the last.
const MAX_NOTES: usize = 64;
const LOOK_INTERVAL: Duration = Duration::from_millis(300);

/// The progress of a command at one moment.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// The current phase, in words for the user.
    pub doing: String,
    /// The bytes processed so far in this phase.
    pub done: u64,
    /// The bytes that this phase will process, or 0 while that is unknown.
    pub total: u64,
    /// Messages for the user, each to be shown once.
    pub notes: VecDeque<String>,
    /// How far the whole of the work has come, where that is more than this phase.
    #[serde(default)]
    pub outlook: Option<Outlook>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Outlook {
    /// What is left, in words.
    pub text: String,
    pub done: u64,
    /// This is 0 while it is unknown.
    pub total: u64,
}

/// Works an outlook out whenever a display wants a newer one.
struct Lookout {
    look: Box<dyn Fn() -> Option<Outlook> + Send>,
    last: Option<Outlook>,
    next_look: Instant,
}

/// A handle that a command updates and a display polls. Clones share one reading.
#[derive(Clone, Default)]
pub struct Progress {
    reading: Arc<Mutex<Reading>>,
    /// This is never locked while `reading` is, since a look takes the lock of the owner's state.
    lookout: Arc<Mutex<Option<Lookout>>>,
}

impl Progress {
    /// Starts a new phase of `total` bytes.
    pub fn begin(&self, doing: impl Into<String>, total: u64) {
        let mut reading = self.reading.lock();
        reading.doing = doing.into();
        reading.done = 0;
        reading.total = total;
    }

    pub fn set_done(&self, done: u64) {
        self.reading.lock().done = done;
    }

    pub fn set_total(&self, total: u64) {
        self.reading.lock().total = total;
    }

    pub fn advance(&self, bytes: u64) {
        self.reading.lock().done += bytes;
    }

    /// Queues a message for the user.
    pub fn note(&self, note: String) {
        let notes = &mut self.reading.lock().notes;
        notes.truncate(MAX_NOTES - 1);
        notes.push_back(note);
    }

    /// Has every later reading carry what `look` returns.
    pub fn follow(&self, look: impl Fn() -> Option<Outlook> + Send + 'static) {
        let lookout = Lookout { look: Box::new(look), last: None, next_look: Instant::now() };
        *self.lookout.lock() = Some(lookout);
    }

    /// Shows what another piece of work reads.
    pub fn mirror(&self, reading: &Reading) {
        self.begin(reading.doing.clone(), reading.total);
        self.set_done(reading.done);
    }

    fn outlook(&self) -> Option<Outlook> {
        let mut lookout = self.lookout.lock();
        let lookout = lookout.as_mut()?;
        let began = Instant::now();
        if began >= lookout.next_look {
            lookout.last = (lookout.look)();
            // With a large backup a look takes a while, so it gets a twentieth of the time at most.
            lookout.next_look = Instant::now() + LOOK_INTERVAL.max(20 * began.elapsed());
        }
        lookout.last.clone()
    }

    /// Returns the current reading and removes its notes, so that each is returned only once.
    pub fn take(&self) -> Reading {
        let outlook = self.outlook();
        let mut reading = self.reading.lock();
        let notes = std::mem::take(&mut reading.notes);
        Reading { notes, outlook, ..reading.clone() }
    }
}

/// Paths with something wrong, collected so that one file does not stop the rest.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Problems {
    /// How many there are in all.
    pub count: u64,
    /// The first `Problems::MAX_NAMED` of them.
    pub named: Vec<Problem>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    pub path: String,
    pub reason: String,
}

impl Problems {
    /// Problems beyond this many are only counted, which bounds the memory used.
    const MAX_NAMED: usize = 100_000;

    /// Records a problem. The empty path is the folder itself.
    pub fn add(&mut self, path: &[u8], reason: impl ToString) {
        self.count += 1;
        if self.named.len() < Self::MAX_NAMED {
            let path = if path.is_empty() { ".".into() } else { shown(path) };
            self.named.push(Problem { path, reason: reason.to_string() });
        }
    }

    pub fn append(&mut self, other: Self) {
        self.count += other.count;
        self.named.extend(other.named);
        self.named.truncate(Self::MAX_NAMED);
    }

    /// Returns a copy with the same count that names at most `most` paths.
    pub fn first(&self, most: usize) -> Self {
        Self { count: self.count, named: self.named.iter().take(most).cloned().collect() }
    }
}
