//! The services of the machine that background tasks use. The seeded cluster substitutes its own,
//! which is how it can run every task in virtual time.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use jiff::tz::TimeZone;

use super::paths::Paths;
use super::scratch::ScratchDir;
use crate::sys::{self, HookFacts, OnChange, Watch};

#[async_trait::async_trait]
pub trait Host: Send + Sync {
    /// The zone in which retention counts days and weeks.
    fn time_zone(&self) -> TimeZone;

    /// An empty folder in the home, which is removed when the result is dropped.
    fn scratch(&self, paths: &Paths) -> io::Result<Box<dyn ScratchDir>>;

    /// Removes the scratch folders that killed processes have left.
    fn remove_stale_scratch(&self, paths: &Paths) -> io::Result<()>;

    /// Where `p2pbackup mount` shows snapshots inside `folder`.
    fn own_mounts_in(&self, folder: &Path) -> Vec<PathBuf>;

    /// See [`sys::watch`].
    fn watch(&self, path: &Path, ignored: Vec<PathBuf>, on_change: OnChange) -> Option<Watch>;

    /// See [`sys::run_hook`].
    async fn run_hook(
        &self,
        command: &str,
        facts: &HookFacts<'_>,
        limit: Duration,
    ) -> Result<(), String>;

    /// See [`sys::start_hook`].
    fn start_hook(&self, command: &str, facts: &HookFacts);

    /// Gives the heap's free pages back to the system.
    fn release_memory(&self);
}

pub struct RealHost;

#[async_trait::async_trait]
impl Host for RealHost {
    fn time_zone(&self) -> TimeZone {
        TimeZone::system()
    }

    fn scratch(&self, paths: &Paths) -> io::Result<Box<dyn ScratchDir>> {
        Ok(Box::new(paths.scratch()?))
    }

    fn remove_stale_scratch(&self, paths: &Paths) -> io::Result<()> {
        paths.remove_stale_scratch()
    }

    fn own_mounts_in(&self, folder: &Path) -> Vec<PathBuf> {
        sys::own_mounts_in(folder)
    }

    fn watch(&self, path: &Path, ignored: Vec<PathBuf>, on_change: OnChange) -> Option<Watch> {
        sys::watch(path, ignored, on_change)
    }

    async fn run_hook(
        &self,
        command: &str,
        facts: &HookFacts<'_>,
        limit: Duration,
    ) -> Result<(), String> {
        sys::run_hook(command, facts, limit).await
    }

    fn start_hook(&self, command: &str, facts: &HookFacts) {
        sys::start_hook(command, facts);
    }

    fn release_memory(&self) {
        sys::release_memory();
    }
}
