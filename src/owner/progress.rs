//! Reporting on a long command: how far it has come, and which files it had problems with.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::format::escape::shown;

/// The most notes that are kept until someone collects them. One more replaces the last.
const MAX_NOTES: usize = 64;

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
}

/// A handle that a command updates and a display polls. Clones share one reading.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Reading>>);

impl Progress {
    /// Starts a new phase of `total` bytes.
    pub fn begin(&self, doing: impl Into<String>, total: u64) {
        let mut reading = self.0.lock();
        reading.doing = doing.into();
        reading.done = 0;
        reading.total = total;
    }

    pub fn set_done(&self, done: u64) {
        self.0.lock().done = done;
    }

    pub fn set_total(&self, total: u64) {
        self.0.lock().total = total;
    }

    pub fn advance(&self, bytes: u64) {
        self.0.lock().done += bytes;
    }

    /// Queues a message for the user.
    pub fn note(&self, note: String) {
        let notes = &mut self.0.lock().notes;
        notes.truncate(MAX_NOTES - 1);
        notes.push_back(note);
    }

    /// Returns the current reading and removes its notes, so that each is returned only once.
    pub fn take(&self) -> Reading {
        let mut reading = self.0.lock();
        let notes = std::mem::take(&mut reading.notes);
        Reading { notes, ..reading.clone() }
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
