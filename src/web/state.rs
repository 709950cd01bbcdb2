//! The route that the page polls for the node's present state.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use serde::Serialize;

use super::context::Context;
use super::job::JobStatus;
use super::overview::Overview;
use super::recovery::Recovery;
use super::reply::{Reply, reply};
use crate::daemon::answers::FolderRow;
use crate::owner::progress::Reading;
use crate::owner::status::{Holding, Status};
use crate::store::history::Event;

#[derive(Serialize)]
struct PageState {
    status: Status,
    /// Each folder's holders, by the folder's name.
    holdings: BTreeMap<String, Vec<Holding>>,
    /// The progress of a backup that the daemon has started by itself.
    progress: Reading,
    /// The backup or restore that the page started last.
    job: Option<JobStatus>,
    /// The user has shown that the phrase is written down.
    phrase_confirmed: bool,
    /// The fields above, in words.
    overview: Overview,
    folder_options: Vec<FolderRow>,
    recovery: Recovery,
    /// When this changes, the page asks for the history again.
    latest_event: Option<Event>,
    /// The place for friends' data has gone.
    is_store_missing: bool,
}

pub async fn state(State(context): State<Arc<Context>>) -> Reply {
    let node = &context.node;
    let status = node.status().await;
    let job = context.jobs.status();
    let holdings = node.owner.reporter.holdings();
    let progress = node.owner.schedule.progress().take();
    let phrase_confirmed = node.home.notes.get().phrase_confirmed;
    let recovery = Recovery::of(node, &status).await;
    let overview = Overview::new(&status, &holdings, &progress, job.as_ref(), &recovery.unplaced());
    reply(PageState {
        recovery,
        folder_options: node.home.folders.get().folders.iter().map(FolderRow::from).collect(),
        latest_event: node.home.history.events().pop(),
        is_store_missing: node.holder.handler.store.check().is_err(),
        status,
        holdings,
        progress,
        job,
        phrase_confirmed,
        overview,
    })
}
