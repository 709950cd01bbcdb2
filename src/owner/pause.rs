//! Pausing this node's own backups. What it does for friends goes on.

use std::sync::Arc;
use std::time::Duration;

use super::{Owner, Result, State};

impl State {
    pub(super) fn is_paused(&self) -> bool {
        self.ledger.paused_until.is_some()
    }
}

impl Owner {
    /// Pauses for a time or without end, or with `None` resumes. Says whether it is now paused.
    pub async fn pause(self: &Arc<Self>, time: Option<Option<Duration>>) -> Result<bool> {
        let until = time.map(|time| {
            time.map_or(f64::INFINITY, |time| self.home.steady.now() + time.as_secs_f64())
        });
        self.edit(|state| {
            state.ledger.paused_until = until;
            state.touch();
        });
        Ok(self.save().await.map(|()| until.is_some())?)
    }

    pub fn end_pause_if_due(&self) {
        let now = self.home.steady.now();
        if self.state.lock().ledger.paused_until.take_if(|until| *until <= now).is_some() {
            self.edit(State::touch);
        }
    }

    pub(super) async fn end_pauses(self: Arc<Self>) {
        loop {
            let until = self
                .wait_until(|state| state.ledger.paused_until.filter(|until| until.is_finite()))
                .await;
            // In short steps, since the machine may be suspended or the pause changed meanwhile.
            tokio::time::sleep(Duration::from_secs_f64(
                (until - self.home.steady.now()).clamp(0.01, 1.0),
            ))
            .await;
            self.end_pause_if_due();
        }
    }
}
