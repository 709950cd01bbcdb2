//! The services of the machine that background tasks use. The seeded cluster substitutes its own,
//! which is how it can run every task in virtual time.

use std::io;
use std::path::Path;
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

    /// See [`sys::watch`].
    fn watch(&self, folder: &Path, on_change: OnChange) -> Option<Box<dyn Watch>>;

    /// How many folders, and how many directories in all, may be watched for changes.
    fn watch_limits(&self) -> (usize, usize);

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

    fn watch(&self, folder: &Path, on_change: OnChange) -> Option<Box<dyn Watch>> {
        sys::watch(folder, on_change)
    }

    /// Each folder takes three open files, and the user's other programs need watches too.
    fn watch_limits(&self) -> (usize, usize) {
        ((sys::file_limit() / 12).try_into().unwrap_or(usize::MAX), sys::watch_limit() / 2)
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
