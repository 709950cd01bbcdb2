//! Runs the backup, restore or check that the page has started, so that it outlasts the page.
//!
//! At most one job runs at a time. Its result is kept until the next one starts.

use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tokio::task::AbortHandle;

use crate::daemon::api::Request;
use crate::daemon::wording::{Text, Tone};
use crate::daemon::{Failure, FailureKind, Node};
use crate::owner::progress::{Progress, Reading};

/// Holds the job that the page started last.
#[derive(Default)]
pub struct Jobs(Arc<Mutex<Option<Job>>>);

struct Job {
    is_backup: bool,
    progress: Progress,
    task: AbortHandle,
    note: Option<String>,
    result: Option<Result<Value, Failure>>,
    outcome: Vec<Text>,
}

/// A job as the page sees it.
#[derive(Serialize)]
pub struct JobStatus {
    pub is_backup: bool,
    pub progress: Reading,
    /// The latest of the job's notes, such as whom it is waiting for.
    pub note: Option<String>,
    /// This is `None` while the job runs.
    pub result: Option<Result<Value, Failure>>,
    /// The result in words. It is empty while the job runs.
    pub outcome: Vec<Text>,
}

impl Jobs {
    /// Starts `request` in the background. When it ends, `describe` puts its report into words.
    pub fn start<R: DeserializeOwned + 'static>(
        &self,
        node: Arc<Node>,
        request: Request,
        describe: fn(&R) -> Vec<Text>,
    ) -> Result<(), Failure> {
        let mut current = self.0.lock();
        if current.as_ref().is_some_and(|job| job.result.is_none()) {
            let message = "a backup, restore or check is under way; wait for it, or stop it";
            return Err(Failure { kind: FailureKind::Conflict, ..Failure::usage(message) });
        }
        let is_backup = matches!(request, Request::Backup(_));
        let progress = Progress::default();
        let task_progress = progress.clone();
        let shared = self.0.clone();
        let task = tokio::spawn(async move {
            let result = node.handle(request, &task_progress).await;
            let outcome = describe_result(&result, describe);
            if let Some(job) = shared.lock().as_mut() {
                job.result = Some(result);
                job.outcome = outcome;
            }
        });
        let task = task.abort_handle();
        *current =
            Some(Job { is_backup, progress, task, note: None, result: None, outcome: Vec::new() });
        Ok(())
    }

    /// Stops the job if it is running, and forgets it.
    pub fn cancel(&self) {
        if let Some(job) = self.0.lock().take() {
            job.task.abort();
        }
    }

    pub fn status(&self) -> Option<JobStatus> {
        let mut current = self.0.lock();
        let job = current.as_mut()?;
        let mut progress = job.progress.take();
        if let Some(note) = progress.notes.pop_back() {
            job.note = Some(note);
        }
        Some(JobStatus {
            is_backup: job.is_backup,
            progress,
            note: job.note.clone(),
            result: job.result.clone(),
            outcome: job.outcome.clone(),
        })
    }
}

fn describe_result<R: DeserializeOwned>(
    result: &Result<Value, Failure>,
    describe: fn(&R) -> Vec<Text>,
) -> Vec<Text> {
    match result.as_ref().map(R::deserialize) {
        Ok(Ok(report)) => describe(&report),
        Ok(Err(unreadable)) => vec![Tone::Bad.text(unreadable.to_string())],
        Err(failure) => vec![Tone::Bad.text(&failure.message)],
    }
}
