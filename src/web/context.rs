//! What all of the dashboard's routes share.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::job::Jobs;
use crate::daemon::Node;

/// Further requests are turned away as busy.
const MAX_REQUESTS: usize = 64;
/// Further downloads wait, because each holds packs in memory.
const MAX_DOWNLOADS: usize = 2;

pub struct Context {
    pub node: Arc<Node>,
    /// The secret that every request must carry.
    pub token: String,
    /// Where the dashboard listens.
    pub address: SocketAddr,
    pub jobs: Jobs,
    pub request_permits: Semaphore,
    pub download_permits: Arc<Semaphore>,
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
        }
    }
}
