//! The upload task. After every change of the state it brings the plan up to date, and starts the
//! sends, loads and cache writes that the upload queue has room for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::batch::Batch;
use super::planner::Planner;
use super::sender::Sender;
use super::slow::mark_slow_holders;
use crate::owner::ledger::{Pack, PackNo};
use crate::owner::load::{LoadError, PackLoader};
use crate::owner::local::LocalStore;
use crate::owner::state::uploads::{Pace, StartedUpload, Stuck};
use crate::owner::state::{SharedState, State};
use crate::owner::task::rethrow;
use crate::policy::schedule;
use crate::store::history::EventKind;
use crate::store::home::Home;
use crate::words;

/// This many transfers fill a slow uplink. More would only delay the first in line.
const TRANSFERS_ON_SLOW_UPLINK: usize = 4;
/// How long the first plan waits for every friend's first answer, so that it chooses among all.
const FIRST_ANSWERS_TIMEOUT: Duration = Duration::from_secs(3);
/// How often to look for slow transfers and for back-offs that have ended.
const TICK: Duration = Duration::from_millis(250);

enum Job {
    Send(StartedUpload, Arc<Batch>),
    Load(PackNo),
    Cache(PackNo, Bytes),
}

struct Step {
    jobs: Vec<Job>,
    /// The plan or the packs in memory have changed, which other tasks may be waiting for.
    concerns_others: bool,
    /// Time alone could change what there is to do.
    needs_tick: bool,
}

#[derive(Clone)]
pub struct Uploader {
    home: Arc<Home>,
    state: SharedState,
    local: LocalStore,
    loader: PackLoader,
    sender: Sender,
}

impl Uploader {
    pub fn new(
        home: Arc<Home>,
        state: SharedState,
        local: LocalStore,
        loader: PackLoader,
        sender: Sender,
    ) -> Self {
        Self { home, state, local, loader, sender }
    }

    pub async fn run(self) {
        let first_answers = self.state.wait_until(|state| state.holders.online_synced());
        let _ = timeout(FIRST_ANSWERS_TIMEOUT, first_answers).await;
        let mut planner = Planner::default();
        let mut tasks = JoinSet::new();
        loop {
            let changed = self.state.changed();
            let step = self.state.edit_quietly(|state| self.next_step(state, &mut planner));
            if step.concerns_others {
                self.state.wake();
            }
            for job in step.jobs {
                tasks.spawn(self.clone().perform(job));
            }
            tokio::select! {
                biased;
                ended = tasks.join_next(), if !tasks.is_empty() => {
                    rethrow(ended);
                }
                () = changed => {}
                () = sleep(TICK), if step.needs_tick => {}
            }
        }
    }

    fn next_step(&self, state: &mut State, planner: &mut Planner) -> Step {
        if state.holders.end_due_backoffs() {
            state.uploads.invalidate_plan();
        }
        mark_slow_holders(state);
        let replans = state.uploads.needs_plan();
        if replans {
            planner.replan(state);
        }
        let pace = self.pace(state);
        let mut jobs = self.start_sends(state, pace);
        state.uploads.sample_arrivals();
        let had_retries = state.uploads.has_retries();
        let released = state.uploads.release_packs(pace);
        let has_released = !released.is_empty();
        if has_released {
            let view = state.view();
            for pack in released {
                if state.uploads.start_caching(&pack, &state.ledger, &view) {
                    jobs.push(Job::Cache(pack.no, pack.bytes));
                }
            }
        }
        state.uploads.drop_retries_that_do_not_fit(&state.ledger, self.home.settings().cache_size);
        jobs.extend(state.uploads.start_loads(pace).into_iter().map(Job::Load));
        let retries_ended = had_retries && !state.uploads.has_retries();
        if state.uploads.is_idle()
            && let Some(bytes) = state.activity.finish_repair()
        {
            let text = format!("Sent {} in place of what was lost.", words::size(bytes));
            self.home.history.note(EventKind::Repair, text);
        }
        Step {
            jobs,
            concerns_others: replans || has_released || retries_ended,
            needs_tick: !state.uploads.transfers().in_flight.is_empty()
                || state.holders.has_backoff(),
        }
    }

    fn pace(&self, state: &State) -> Pace {
        let limit = self.home.settings().upload_limit.at(self.home.env.now());
        let uplink = limit.into_iter().chain(state.uploads.uplink()).reduce(f64::min);
        let is_uplink_bound = schedule::every_pack_to_k_first(uplink);
        let max_transfers = if self.sender.is_serving_restore() {
            1
        } else if is_uplink_bound {
            TRANSFERS_ON_SLOW_UPLINK
        } else {
            usize::MAX
        };
        Pace { is_uplink_bound, max_transfers }
    }

    /// The rows of one coding that start together share a batch.
    fn start_sends(&self, state: &mut State, pace: Pace) -> Vec<Job> {
        let started = state.uploads.start_transfers(&state.ledger, &self.home.friends.get(), pace);
        let coding = |upload: &StartedUpload| (upload.transfer.pack, upload.transfer.k);
        let mut batches = BTreeMap::new();
        let mut jobs = Vec::new();
        for upload in &started {
            state.holders.count_upload_event(upload.transfer.slot);
            let Some(bytes) = state.uploads.bytes_of(upload.transfer.pack) else { continue };
            let batch = batches.entry(coding(upload)).or_insert_with(|| {
                let together = started.iter().filter(|other| coding(other) == coding(upload));
                Arc::new(Batch::new(
                    bytes.clone(),
                    together.map(|other| other.fragment.row).collect(),
                ))
            });
            jobs.push(Job::Send(*upload, batch.clone()));
        }
        jobs
    }

    async fn perform(self, job: Job) {
        match job {
            Job::Send(upload, batch) => self.sender.send(upload, batch).await,
            Job::Load(no) => self.load(no).await,
            Job::Cache(no, bytes) => self.cache(no, bytes).await,
        }
    }

    async fn load(&self, no: PackNo) {
        let outcome = self.loader.load_pack(no).await.map_err(|error| match error {
            LoadError::Never => Stuck::ForGood,
            LoadError::Later => Stuck::ForNow,
            LoadError::Io(error) => {
                tracing::warn!("{error}");
                Stuck::ForNow
            }
        });
        self.state.edit(|state| {
            if outcome == Err(Stuck::ForNow) {
                state.ledger.mark_volatile(no);
            }
            state.uploads.load_finished(no, outcome);
        });
    }

    async fn cache(&self, no: PackNo, bytes: Bytes) {
        let id = self.state.read().ledger.pack(no).map(|pack| pack.id);
        let local = self.local.clone();
        let write = move || id.is_some_and(|id| local.write_pack(id, false, &bytes).is_ok());
        let is_written = self.home.env.work(write).await;
        self.state.edit(|state| {
            state.uploads.caching_finished(no);
            if is_written {
                state.ledger.set_local(no, true);
            } else if state.ledger.pack(no).is_some_and(Pack::is_relayed) {
                state.uploads.relay_failed(no);
            }
        });
    }
}
