//! What has happened lately, for people to read: backups, repairs and drills. It is kept in
//! `state/history.json`. Nothing depends on it, so a damaged file is simply started again.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::env::Env;
use super::saved;

/// Each kind is counted apart, so that hourly backups do not push out a rare repair.
const MAX_OF_A_KIND: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EventKind {
    Backup,
    Repair,
    Drill,
}

impl EventKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Backup => "backup",
            Self::Repair => "repair",
            Self::Drill => "drill",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: String,
    pub kind: EventKind,
    pub is_problem: bool,
    /// One sentence, which is safe to show.
    pub text: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Events {
    /// Oldest first.
    events: Vec<Event>,
    #[serde(skip)]
    is_unsaved: bool,
}

pub struct History {
    env: Arc<Env>,
    path: PathBuf,
    events: Mutex<Events>,
}

impl History {
    pub fn open(env: Arc<Env>, path: PathBuf) -> Self {
        let events = saved::load(&*env.disk, &path).ok().flatten().unwrap_or_default();
        Self { env, path, events: Mutex::new(events) }
    }

    pub fn note(&self, kind: EventKind, text: String) {
        self.add(kind, false, text);
    }

    /// A problem that keeps coming back is listed once, at its latest time.
    pub fn note_problem(&self, kind: EventKind, text: String) {
        self.events.lock().events.retain(|old| old.kind != kind || old.text != text);
        self.add(kind, true, text);
    }

    fn add(&self, kind: EventKind, is_problem: bool, text: String) {
        let time = crate::words::timestamp(self.env.now());
        let Events { events, is_unsaved } = &mut *self.events.lock();
        let is_full = events.iter().filter(|old| old.kind == kind).count() >= MAX_OF_A_KIND;
        if is_full && let Some(oldest) = events.iter().position(|old| old.kind == kind) {
            events.remove(oldest);
        }
        events.push(Event { time, kind, is_problem, text });
        *is_unsaved = true;
    }

    /// Oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.events.lock().events.clone()
    }

    /// Writes the file if there is news. Blocks on the disk.
    pub fn save(&self) -> io::Result<()> {
        let unsaved = {
            let mut events = self.events.lock();
            std::mem::take(&mut events.is_unsaved).then(|| events.clone())
        };
        unsaved.map_or(Ok(()), |events| saved::save(&*self.env.disk, &self.path, &events))
    }
}
