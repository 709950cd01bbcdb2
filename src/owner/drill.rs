//! The drill: restoring a random sample from holders alone, as after a crash.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::progress::Progress;
use super::restore::library::SnapshotReader;
use super::{Error, Owner, Result};
use crate::format::tree::Entry;
use crate::words;

const FILES: usize = 4;
/// Of a longer file, a part at random is read.
const BYTES_OF_EACH: u64 = 4 << 20;
/// The first drill comes this long after the first backup, and one that met too few holders is
/// tried again as soon.
const SOON: Duration = Duration::from_secs(6 * 3600);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DrillStatus {
    pub last_passed: Option<String>,
    /// Why the last one did not pass.
    pub problem: Option<String>,
    /// Data was found lost or wrong, and no drill has passed since.
    pub failed: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    pub files: usize,
    pub bytes: u64,
}

impl Owner {
    pub(super) fn drill_status(&self) -> DrillStatus {
        let drill = &self.home.notes.get().drill;
        DrillStatus {
            last_passed: drill.passed.map(words::timestamp),
            problem: drill.problem.clone(),
            failed: drill.failed,
        }
    }

    /// Runs a drill and notes how it went.
    pub async fn drill(self: &Arc<Self>, wait: Duration, progress: &Progress) -> Result<Sample> {
        self.state
            .lock()
            .ledger
            .published()
            .next()
            .ok_or(Error::NoSnapshots("; run `p2pbackup backup`"))?;
        let sample = self.restore_sample(wait, progress).await;
        let (now, interval) =
            (self.home.env.now(), self.home.settings().drill_interval.unwrap_or(SOON));
        let problem = sample.as_ref().err().map(Error::to_string);
        let is_damage = matches!(
            sample,
            Err(Error::DataLost | Error::Format(_) | Error::NoCatalog { is_waiting: false, .. })
        );
        self.home
            .edit_notes(move |notes| {
                let (drill, passed) = (&mut notes.drill, problem.is_none());
                drill.next = Some(now.saturating_add_unsigned(
                    if passed { interval } else { interval.min(SOON) }.as_secs(),
                ));
                drill.passed = passed.then_some(now).or(drill.passed);
                (drill.failed, drill.problem) = (!passed && (is_damage || drill.failed), problem);
            })
            .await?;
        sample
    }

    async fn restore_sample(
        self: &Arc<Self>,
        wait: Duration,
        progress: &Progress,
    ) -> Result<Sample> {
        let scratch = self.home.paths.scratch()?;
        let remote = self.remote(scratch.path().join("spool"), progress.clone());
        let mut library = SnapshotReader::of_holders(remote, scratch.path(), wait).await?;
        library.check_whole()?;
        let mut snapshots = library.snapshots();
        snapshots.sort_by_key(|(_, snapshot)| !snapshot.partial);
        let newest: BTreeMap<String, Entry> = snapshots
            .into_iter()
            .map(|(_, snapshot)| (snapshot.folder.clone(), snapshot.root_entry()))
            .collect();
        if newest.is_empty() {
            return Err(Error::DataAway);
        }
        let catalog = library.catalog();
        let draw = move |owner: &Self| {
            let (mut files, mut seen, seed) = (Vec::new(), 0_u64, owner.home.env.random_u64());
            let mut rng = <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(seed);
            for (_, entry) in newest.values().flat_map(|root| catalog.walk(root)) {
                let Some(file) = Some(entry?).filter(|entry| entry.is_file() && entry.size > 0)
                else {
                    continue;
                };
                seen += 1;
                if files.len() < FILES {
                    files.push(file);
                } else if let Some(old) =
                    files.get_mut(rand::RngExt::random_range(&mut rng, 0..seen) as usize)
                {
                    *old = file;
                }
            }
            Result::Ok(files)
        };
        let (files, mut bytes) = (self.work(draw).await?, 0);
        progress.begin("Restoring a sample", 0);
        for file in &files {
            let offset = self.home.env.random_u64() % (file.size.saturating_sub(BYTES_OF_EACH) + 1);
            bytes += library.read(file, offset, BYTES_OF_EACH as usize).await?.len() as u64;
        }
        Ok(Sample { files: files.len(), bytes })
    }

    pub async fn keep_drilled(self: Arc<Self>) {
        let _ = self.work(|owner| owner.home.paths.sweep_scratch()).await;
        loop {
            let before = self.home.settings();
            self.nap(&before, before.probe_interval).await;
            let settings = self.home.settings();
            let is_ready = {
                let state = self.state.lock();
                !state.is_paused() && state.ledger.published().next().is_some()
            };
            let Some(interval) = settings.drill_interval.filter(|_| is_ready && self.is_at_rest())
            else {
                continue;
            };
            let (now, soon) = (self.home.env.now(), interval.min(SOON));
            match self.home.notes.get().drill.next {
                None => drop(
                    self.home
                        .edit_notes(move |notes| {
                            notes.drill.next = Some(now + soon.as_secs() as i64)
                        })
                        .await,
                ),
                Some(next) if next > now && next.abs_diff(now) <= interval.as_secs() => {}
                Some(_) => match self.drill(soon, &Progress::default()).await {
                    Ok(_) => tracing::info!("a restore drill has passed"),
                    Err(error) => tracing::warn!("a restore drill did not pass: {error}"),
                },
            }
        }
    }
}
