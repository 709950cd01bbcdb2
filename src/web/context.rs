//! What all of the dashboard's routes share.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Json;
use serde::de::DeserializeOwned;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::job::Jobs;
use super::reply::Reply;
use crate::daemon::api::Request;
use crate::daemon::{Failure, Node};
use crate::owner::progress::Progress;

/// Further requests are turned away as busy.
const MAX_REQUESTS: usize = 64;
/// Further downloads wait, because each holds packs in memory.
const MAX_DOWNLOADS: usize = 2;
/// Further searches, and further folders to measure, wait for their turn.
const MAX_LOOKUPS: usize = 3;

pub struct Context {
    pub node: Arc<Node>,
    /// The secret that every request must carry.
    pub token: String,
    /// Where the dashboard listens.
    pub address: SocketAddr,
    pub jobs: Jobs,
    pub request_permits: Semaphore,
    pub download_permits: Arc<Semaphore>,
    lookup_permits: Semaphore,
}

impl Context {
    pub fn new(node: Arc<Node>, token: String, address: SocketAddr) -> Self {
        Self {
            node,
            token,
            address,
            jobs: Jobs::default(),
            request_permits: Semaphore::new(MAX_REQUESTS),
            download_permits: Arc::new(Semaphore::new(MAX_DOWNLOADS)),
            lookup_permits: Semaphore::new(MAX_LOOKUPS),
        }
    }

    /// Has the node carry out the request, and returns its answer.
    pub async fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<T, Failure> {
        Ok(serde_json::from_value(self.node.handle(request, &Progress::default()).await?)?)
    }

    /// The same, but the answer is the reply.
    pub async fn forward(&self, request: Request) -> Reply {
        self.ask(request).await.map(Json)
    }

    /// Waits for a turn at work that reads a whole tree or catalog.
    pub async fn turn(&self) -> Option<SemaphorePermit<'_>> {
        self.lookup_permits.acquire().await.ok()
    }
}
