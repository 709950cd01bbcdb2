//! The route that the page polls for the node's present state.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use serde::Serialize;

use super::context::Context;
use super::job::JobStatus;
use super::overview::Overview;
use super::reply::{Reply, reply};
use crate::owner::progress::Reading;
use crate::owner::status::{Holding, Status};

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
}

pub async fn state(State(context): State<Arc<Context>>) -> Reply {
    let node = &context.node;
    let status = node.status().await;
    let job = context.jobs.status();
    let holdings = node.owner.reporter.holdings();
    let progress = node.owner.schedule.progress().take();
    let phrase_confirmed = node.home.notes.get().phrase_confirmed;
    let overview = Overview::new(&status, &holdings, &progress, job.as_ref());
    reply(PageState { status, holdings, progress, job, phrase_confirmed, overview })
}
