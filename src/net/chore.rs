//! Work that is done in rounds, and for which anyone can ask a round at once.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

/// With this many requests waiting, a round is due anyway.
const MAX_REQUESTS: usize = 16;

/// Whoever made a request goes on once this is dropped.
type Request = oneshot::Sender<()>;

#[derive(Clone)]
pub struct Chore(mpsc::Sender<Request>);

/// The end that the task with the work has.
pub struct Rounds {
    requests: mpsc::Receiver<Request>,
    being_served: Vec<Request>,
}

pub fn chore() -> (Chore, Rounds) {
    let (sender, requests) = mpsc::channel(MAX_REQUESTS);
    (Chore(sender), Rounds { requests, being_served: Vec::new() })
}

impl Chore {
    /// Has a round begin soon.
    pub fn wake(&self) {
        let _ = self.0.try_send(oneshot::channel().0);
    }

    /// Returns once a round that began after this call has ended, or at once if no task does them.
    pub async fn run(&self) {
        let (request, ended) = oneshot::channel();
        let _ = self.0.send(request).await;
        let _ = ended.await;
    }
}

impl Rounds {
    /// Ends a round, and waits for the next: for `pause`, or until one is asked for.
    pub async fn next(&mut self, pause: Duration) {
        self.being_served.clear();
        let asked = self.requests.recv_many(&mut self.being_served, MAX_REQUESTS);
        if timeout(pause, asked).await == Ok(0) {
            tokio::time::sleep(pause).await;
        }
    }
}
