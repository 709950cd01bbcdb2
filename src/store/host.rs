//! The services of the machine that background tasks use. The seeded cluster substitutes its own,
//! which is how it can run every task in virtual time.

use std::io;
use std::path::Path;
use std::time::Duration;

use futures::future::BoxFuture;
use jiff::tz::TimeZone;
use tokio_util::task::TaskTracker;

use super::paths::Paths;
use super::scratch::ScratchDir;
use crate::sys::{self, Conditions, HookFacts, OnChange, Watch};

pub type HookEnd = BoxFuture<'static, Result<(), String>>;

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

    /// The same for a hook that is owed: it runs on if the result is dropped.
    fn start_hook(&self, command: &str, facts: &HookFacts, limit: Duration) -> HookEnd;

    /// Returns once no owed hook is running.
    async fn owed_hooks_ended(&self) {}

    /// Gives the heap's free pages back to the system.
    fn release_memory(&self);

    /// The bytes of memory that this process has, where that is known.
    fn memory_in_use(&self) -> Option<u64> {
        None
    }

    /// What the system says of its connection and its battery.
    async fn conditions(&self) -> Conditions {
        Conditions::default()
    }

    fn has_desktop(&self) -> bool {
        false
    }

    /// Shows a desktop notification. Returns false if it could not be shown.
    async fn notify(&self, _text: &str) -> bool {
        false
    }
}

#[derive(Default)]
pub struct RealHost {
    owed_hooks: TaskTracker,
}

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

    fn start_hook(&self, command: &str, facts: &HookFacts, limit: Duration) -> HookEnd {
        let running = self.owed_hooks.spawn(sys::run_hook(command, facts, limit));
        Box::pin(async { running.await.unwrap_or_else(|_| Err("was cut short".into())) })
    }

    async fn owed_hooks_ended(&self) {
        self.owed_hooks.close();
        self.owed_hooks.wait().await;
    }

    fn release_memory(&self) {
        sys::release_memory();
    }

    fn memory_in_use(&self) -> Option<u64> {
        sys::memory_in_use()
    }

    async fn conditions(&self) -> Conditions {
        sys::conditions().await
    }

    fn has_desktop(&self) -> bool {
        sys::has_desktop()
    }

    async fn notify(&self, text: &str) -> bool {
        sys::notify(text).await
    }
}
