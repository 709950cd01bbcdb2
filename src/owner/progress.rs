//! How far a long command has come, for whoever is watching.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Notes that nobody collects are dropped beyond this many.
const MAX_NOTES: usize = 64;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub doing: String,
    /// Bytes.
    pub done: u64,
    /// 0 while unknown.
    pub total: u64,
    /// Lines to show once.
    pub notes: VecDeque<String>,
}

#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Reading>>);

impl Progress {
    pub fn begin(&self, doing: impl Into<String>, total: u64) {
        let mut reading = self.0.lock();
        (reading.doing, reading.done, reading.total) = (doing.into(), 0, total);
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

    pub fn note(&self, note: String) {
        let notes = &mut self.0.lock().notes;
        notes.truncate(MAX_NOTES - 1);
        notes.push_back(note);
    }

    /// The present reading, with the notes since the last.
    pub fn take(&self) -> Reading {
        let mut reading = self.0.lock();
        let notes = std::mem::take(&mut reading.notes);
        Reading { notes, ..reading.clone() }
    }
}

/// Paths with something wrong, collected so that one file does not stop the rest.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Problems {
    pub count: u64,
    /// The first `Problems::NAMED` of them.
    pub named: Vec<Problem>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    pub path: String,
    pub reason: String,
}

impl Problems {
    const NAMED: usize = 100_000;

    pub fn add(&mut self, path: &[u8], reason: impl ToString) {
        self.count += 1;
        if self.named.len() < Self::NAMED {
            let path =
                if path.is_empty() { ".".into() } else { crate::format::escape::shown(path) };
            self.named.push(Problem { path, reason: reason.to_string() });
        }
    }

    pub fn first(&self, most: usize) -> Self {
        Self { count: self.count, named: self.named.iter().take(most).cloned().collect() }
    }
}
