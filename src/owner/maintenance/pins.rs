//! The `pin` and `unpin` commands.

use std::time::Duration;

use crate::owner::error::{Error, Result};
use crate::owner::ledger::Pin;
use crate::owner::restore::{SnapshotName, pick};
use crate::owner::state::SharedState;
use crate::owner::status::{SnapshotRow, snapshot_rows};
use crate::owner::sync::Merger;

/// Every record carries every note, and a record's size is limited.
const MAX_NOTE_BYTES: usize = 200;
const MAX_PINS: usize = 1000;
/// How long the command waits for holders to get the record with the pin.
const PUBLISH_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Pins {
    state: SharedState,
    merger: Merger,
}

impl Pins {
    pub fn new(state: SharedState, merger: Merger) -> Self {
        Self { state, merger }
    }

    /// Pins a snapshot with a note, which may be empty. Without one, it takes the pin away.
    pub async fn set(&self, name: &SnapshotName, note: Option<String>) -> Result<SnapshotRow> {
        if note.as_ref().is_some_and(|note| note.len() > MAX_NOTE_BYTES) {
            return Err(Error::Usage(format!("a note may have at most {MAX_NOTE_BYTES} bytes")));
        }
        let id = self.state.edit(|state| {
            state.check_may_write()?;
            let ledger = &mut state.ledger;
            let pinned = ledger.snapshots().iter().filter(|snapshot| snapshot.pin.is_some());
            if note.is_some() && pinned.count() >= MAX_PINS {
                return Err(Error::Usage(format!("at most {MAX_PINS} snapshots can be pinned")));
            }
            let id = pick(ledger, name, true)?;
            ledger.set_pin(id, note.map(|note| Pin { note, is_automatic: false }));
            Ok(id.to_string())
        })?;
        self.state.save().await?;
        let _ = tokio::time::timeout(PUBLISH_TIMEOUT, self.merger.catch_up()).await;
        let row = snapshot_rows(&self.state.read()).into_iter().find(|row| row.id == id);
        row.ok_or(Error::NotFound { kind: "snapshot", name: id, list: "snapshots" })
    }
}
