//! A simulated machine's services: scratch folders on its own disk, change notices from the
//! simulated folder, and hooks that are logged instead of run.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jiff::tz::TimeZone;
use parking_lot::Mutex;

use super::folder::Files;
use crate::store::disk::Disk;
use crate::store::home::Paths;
use crate::store::host::{HookEnd, Host};
use crate::store::scratch::ScratchDir;
use crate::sys::{HookFacts, OnChange, Watch};

/// Every hook that any machine has run: the command, and then its facts as `NAME=value`.
pub type HookLog = Arc<Mutex<Vec<String>>>;

pub struct SimulatedHost {
    disk: Arc<dyn Disk>,
    files: Files,
    hooks: HookLog,
    scratch_count: AtomicU64,
}

impl SimulatedHost {
    pub fn new(disk: Arc<dyn Disk>, files: Files, hooks: HookLog) -> Self {
        Self { disk, files, hooks, scratch_count: AtomicU64::new(0) }
    }
}

struct Scratch {
    disk: Arc<dyn Disk>,
    path: PathBuf,
}

impl ScratchDir for Scratch {
    fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = self.disk.remove_tree(&self.path);
    }
}

#[async_trait::async_trait]
impl Host for SimulatedHost {
    fn time_zone(&self) -> TimeZone {
        TimeZone::UTC
    }

    fn scratch(&self, paths: &Paths) -> io::Result<Box<dyn ScratchDir>> {
        let number = self.scratch_count.fetch_add(1, Ordering::Relaxed);
        let path = paths.scratch_dir().join(number.to_string());
        self.disk.ensure_dir(&path)?;
        Ok(Box::new(Scratch { disk: self.disk.clone(), path }))
    }

    fn remove_stale_scratch(&self, paths: &Paths) -> io::Result<()> {
        self.disk.remove_tree(&paths.scratch_dir())
    }

    fn watch(&self, folder: &Path, on_change: OnChange) -> Option<Box<dyn Watch>> {
        Some(self.files.at(folder)?.watch(on_change))
    }

    fn watch_limits(&self) -> (usize, usize) {
        (usize::MAX, usize::MAX)
    }

    async fn run_hook(
        &self,
        command: &str,
        facts: &HookFacts<'_>,
        limit: Duration,
    ) -> Result<(), String> {
        self.start_hook(command, facts, limit).await
    }

    fn start_hook(&self, command: &str, facts: &HookFacts, _: Duration) -> HookEnd {
        let mut line = command.to_owned();
        for (name, value) in facts {
            line += &format!(" {name}={}", value.display());
        }
        self.hooks.lock().push(line);
        Box::pin(std::future::ready(Ok(())))
    }

    fn release_memory(&self) {}
}
