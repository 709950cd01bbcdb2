//! Taking on the retention and redundancy settings of a history that is being merged.
//!
//! Invariant: they are in force before that history's snapshots enter the ledger, so that those are
//! never pruned by rules from an older record.

use std::sync::Arc;

use crate::format::escape::shown_path;
use crate::format::record::Record;
use crate::owner::error::Result;
use crate::owner::state::SharedState;
use crate::store::home::Home;
use crate::store::settings::{self, RecordAge, SettingsFile};

/// Takes on the settings of the newest of `records`, which our history does not include yet.
pub(super) async fn adopt(home: &Arc<Home>, state: &SharedState, records: &[Record]) -> Result<()> {
    let Some(newest) = records.iter().max_by_key(|record| record.order()) else { return Ok(()) };
    let portable = newest.body(&home.me.keys)?.settings;
    if portable == home.settings().portable {
        return Ok(());
    }
    let is_newer = state.read().records.has_nothing_beyond(newest);
    let age = if is_newer { RecordAge::Newer } else { RecordAge::Unknown };
    let shared = home.clone();
    let edit = move || {
        let disk = &*shared.env.disk;
        let path = &shared.paths.config;
        let adoption = settings::adopt(disk, path, &portable, age)?;
        for note in adoption.notes {
            tracing::info!("{note}");
        }
        for line in &adoption.written {
            tracing::warn!("{line} has been recovered, and written to {}", shown_path(path));
        }
        // An earlier try may have written the file, so it is put in force in any case.
        SettingsFile::read(disk, path)?.settings()
    };
    let settings = home.env.work(edit).await?;
    if settings != *home.settings() {
        home.set_settings(settings);
        state.edit(|state| state.configuration_changed());
    }
    Ok(())
}
