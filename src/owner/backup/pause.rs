//! Pausing this node's own backups. What it does for friends goes on.

use std::sync::Arc;
use std::time::Duration;

use crate::owner::error::Result;
use crate::owner::state::SharedState;
use crate::store::home::Home;

#[derive(Clone)]
pub struct Pause {
    home: Arc<Home>,
    state: SharedState,
}

impl Pause {
    pub fn new(home: Arc<Home>, state: SharedState) -> Self {
        Self { home, state }
    }

    /// Without a time, it lasts until `resume`.
    pub async fn pause(&self, time: Option<Duration>) -> Result<()> {
        let until = time.map_or(f64::INFINITY, |time| self.home.steady.now() + time.as_secs_f64());
        self.state.edit(|state| state.ledger.pause_until(until));
        Ok(self.state.save().await?)
    }

    pub async fn resume(&self) -> Result<()> {
        self.state.edit(|state| state.ledger.resume());
        Ok(self.state.save().await?)
    }

    pub fn resume_if_due(&self) {
        let now = self.home.steady.now();
        self.state.edit_quietly(|state| {
            if state.ledger.paused_until().is_some_and(|until| until <= now) {
                state.ledger.resume();
            }
        });
    }

    /// The task that ends timed pauses.
    pub async fn run(self) {
        loop {
            let until = self
                .state
                .wait_for(|state| state.ledger.paused_until().filter(|until| until.is_finite()))
                .await;
            // It sleeps in short steps, since the machine may be suspended or the pause changed.
            let seconds = (until - self.home.steady.now()).clamp(0.01, 1.0);
            tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
            self.resume_if_due();
        }
    }
}
