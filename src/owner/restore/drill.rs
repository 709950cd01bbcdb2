//! Drills: restoring a random sample from the holders alone, as after a crash.
//!
//! Invariant: a drill counts as failed only if data is lost or wrong, never because holders sleep.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::reader::SnapshotReader;
use crate::format::tree::Entry;
use crate::owner::error::{Error, Result};
use crate::owner::local::catalog::Catalog;
use crate::owner::progress::Progress;
use crate::owner::state::{Links, SharedState};
use crate::store::history::EventKind;
use crate::store::home::Home;
use crate::store::notes::Notes;
use crate::words;

const SAMPLE_FILES: usize = 4;
/// Of a longer file, a random part of this length is read.
const BYTES_PER_FILE: u64 = 4 << 20;
/// The first drill comes this long after the first backup, and one that did not pass is tried again
/// as soon.
const SOON: Duration = Duration::from_secs(6 * 3600);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    pub files: usize,
    pub bytes: u64,
}

#[derive(Clone)]
pub struct Drills {
    home: Arc<Home>,
    state: SharedState,
    links: Links,
}

impl Drills {
    pub fn new(home: Arc<Home>, state: SharedState, links: Links) -> Self {
        Self { home, state, links }
    }

    /// Runs a drill and notes how it went. `wait` is for holders that are asleep.
    pub async fn drill(&self, wait: Duration, progress: &Progress) -> Result<Sample> {
        if self.state.read().ledger.published().next().is_none() {
            return Err(Error::NoSnapshots("; run `p2pbackup backup`"));
        }
        let sample = self.restore_sample(wait, progress).await;
        let now = self.home.env.now();
        let interval = self.home.settings().drill_interval.unwrap_or(SOON);
        let problem = sample.as_ref().err().map(Error::to_string);
        let is_damage = matches!(
            sample,
            Err(Error::DataLost | Error::Format(_) | Error::NoCatalog { is_waiting: false, .. })
        );
        self.note_in_history(&sample);
        let note = move |notes: &mut Notes| {
            let drill = &mut notes.drill;
            if problem.is_none() {
                drill.next = Some(now.saturating_add_unsigned(interval.as_secs()));
                drill.passed = Some(now);
                drill.failed = false;
            } else {
                drill.next = Some(now.saturating_add_unsigned(interval.min(SOON).as_secs()));
                drill.failed |= is_damage;
            }
            drill.problem = problem;
        };
        self.home.edit_notes(note).await?;
        sample
    }

    fn note_in_history(&self, outcome: &Result<Sample>) {
        let history = &self.home.history;
        match outcome {
            Ok(Sample { files, bytes }) => {
                let (bytes, files) = (words::size(*bytes), words::count(*files, "file"));
                history
                    .note(EventKind::Drill, format!("Passed: {bytes} of {files} came back right."));
            }
            Err(error) => history.note_problem(EventKind::Drill, format!("Did not pass: {error}.")),
        }
    }

    async fn restore_sample(&self, wait: Duration, progress: &Progress) -> Result<Sample> {
        let scratch = self.home.env.host.scratch(&self.home.paths)?;
        let remote = self.links.remote(scratch.path().join("spool"), progress.clone());
        let mut reader = SnapshotReader::from_holders(remote, scratch.path(), wait).await?;
        reader.check_whole()?;
        // Each folder's last entry wins: its newest complete snapshot, or else its newest
        // checkpoint.
        let mut snapshots = reader.snapshots();
        snapshots.sort_by_key(|(_, snapshot)| !snapshot.partial);
        let roots: BTreeMap<String, Entry> = snapshots
            .into_iter()
            .map(|(_, snapshot)| (snapshot.folder.clone(), snapshot.root_entry()))
            .collect();
        if roots.is_empty() {
            return Err(Error::DataAway);
        }
        let catalog = reader.catalog();
        let seed = self.home.env.random_u64();
        let files = self.home.env.work(move || draw_files(&catalog, &roots, seed)).await?;
        progress.begin("Restoring a sample", 0);
        let mut bytes = 0;
        for file in &files {
            let offset =
                self.home.env.random_u64() % (file.size.saturating_sub(BYTES_PER_FILE) + 1);
            bytes += reader.read(file, offset, BYTES_PER_FILE as usize).await?.len() as u64;
        }
        Ok(Sample { files: files.len(), bytes })
    }

    /// The daemon's task that runs drills when they are due.
    pub async fn run(self) {
        // Drills are what leaves scratch folders behind when the daemon is killed.
        let home = self.home.clone();
        let _ = self.home.env.work(move || home.env.host.remove_stale_scratch(&home.paths)).await;
        loop {
            let settings = self.home.settings();
            self.state.sleep_under(&settings, settings.probe_interval).await;
            if let Some(interval) = self.home.settings().drill_interval
                && self.is_good_time()
            {
                self.drill_if_due(interval).await;
            }
        }
    }

    fn is_good_time(&self) -> bool {
        let state = self.state.read();
        let may_work = !state.ledger.is_paused() && self.home.may_do_upkeep();
        may_work && state.ledger.published().next().is_some() && state.is_at_rest()
    }

    async fn drill_if_due(&self, interval: Duration) {
        let now = self.home.env.now();
        let soon = interval.min(SOON);
        let Some(next) = self.home.notes.get().drill.next else {
            let first = now + soon.as_secs() as i64;
            let _ = self.home.edit_notes(move |notes| notes.drill.next = Some(first)).await;
            return;
        };
        // A time further off than the interval comes from a wrong date or an older setting.
        if next > now && next.abs_diff(now) <= interval.as_secs() {
            return;
        }
        match self.drill(soon, &Progress::default()).await {
            Ok(_) => tracing::info!("a restore drill has passed"),
            Err(error) => tracing::warn!("a restore drill did not pass: {error}"),
        }
    }
}

/// Draws files that are not empty, each as likely as any other, by reservoir sampling.
fn draw_files(
    catalog: &Arc<Catalog>,
    roots: &BTreeMap<String, Entry>,
    seed: u64,
) -> Result<Vec<Entry>> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut files = Vec::new();
    let mut seen = 0_u64;
    for (_, entry) in roots.values().flat_map(|root| catalog.walk(root)) {
        let entry = entry?;
        if !entry.is_file() || entry.size == 0 {
            continue;
        }
        seen += 1;
        if files.len() < SAMPLE_FILES {
            files.push(entry);
        } else if let Some(old) = files.get_mut(rng.random_range(0..seen) as usize) {
            *old = entry;
        }
    }
    Ok(files)
}
