//! The few packs that are being downloaded at one time, and their transfers.
//!
//! This file decides which holder is asked for a row, and when a slow transfer gets a competitor.
//! Packs are named by their index in the round, and holders by their index in the fetcher.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use super::availability::{Availability, Offer};
use super::source::DownloadSource;
use super::spool::{Received, Stored};
use crate::format::fragment::{Fragment, FragmentKey, Header};
use crate::format::pb::RefusalCode;
use crate::net::NetError;

/// The speed of a transfer is not judged until it has run for this long.
const WARM_UP: Duration = Duration::from_millis(700);
/// A transfer is lagging if it runs at less than this share of the best holder's rate.
const LAGGING_SHARE: f64 = 0.25;
/// The user is told of a holder that is this many times slower than the best.
const VERY_SLOW_FACTOR: f64 = 50.0;

/// A running download of one row.
struct Transfer {
    source: usize,
    key: FragmentKey,
    started: Instant,
    /// The bytes that have arrived so far.
    arrived: Arc<AtomicU64>,
    task: AbortHandle,
}

/// The part of a row that arrived before its transfer broke.
struct PartialRow {
    source: usize,
    key: FragmentKey,
    bytes: Vec<u8>,
}

#[derive(Default)]
struct ActivePack {
    received: Vec<Received>,
    transfers: Vec<Transfer>,
    /// Its rows have been handed over to be decoded or spooled.
    is_storing: bool,
}

/// What the task of a transfer returns.
pub struct Download {
    pub source: usize,
    pub key: FragmentKey,
    header: Result<Header, NetError>,
    /// As much of the row as arrived.
    row: Vec<u8>,
}

/// The result of one of the window's tasks.
pub enum Event {
    Downloaded(Download),
    Stored(io::Result<Stored>),
}

/// How a transfer ended.
pub enum TransferEnd {
    Delivered,
    /// The holder does not have the row, or answered wrongly. Asking it again is pointless.
    Failed,
    /// The connection broke, so the holder now counts as offline.
    Broken,
    /// The transfer had been cancelled already.
    Cancelled,
}

#[derive(Default)]
pub struct Window {
    max_packs: usize,
    packs: BTreeMap<usize, ActivePack>,
    /// The transfers and the disk work. Each task gives the index of its pack.
    pub tasks: JoinSet<(usize, Event)>,
    /// The most recently broken transfers, newest first, kept so that they can be resumed.
    partial_rows: VecDeque<PartialRow>,
    /// The total length of the rows that have arrived whole.
    completed_bytes: u64,
}

impl Window {
    pub fn new(max_packs: usize) -> Self {
        Self { max_packs, ..Self::default() }
    }

    pub fn has_room(&self) -> bool {
        self.packs.len() < self.max_packs
    }

    pub fn is_empty(&self) -> bool {
        self.packs.is_empty()
    }

    /// The packs in the window, in ascending order.
    pub fn packs(&self) -> impl Iterator<Item = usize> {
        self.packs.keys().copied()
    }

    pub fn contains(&self, pack: usize) -> bool {
        self.packs.contains_key(&pack)
    }

    pub fn insert(&mut self, pack: usize) {
        self.packs.entry(pack).or_default();
    }

    pub fn remove(&mut self, pack: usize) {
        self.packs.remove(&pack);
    }

    /// Whether the pack is in the window and has not been handed over to be decoded or spooled.
    pub fn is_downloading(&self, pack: usize) -> bool {
        self.packs.get(&pack).is_some_and(|active| !active.is_storing)
    }

    /// Whether any pack is being decoded or spooled.
    pub fn is_storing_any(&self) -> bool {
        self.packs.values().any(|active| active.is_storing)
    }

    pub fn has_transfers(&self, pack: usize) -> bool {
        self.transfers_of(pack).next().is_some()
    }

    /// The rows of a pack that have arrived and are in memory.
    pub fn received_keys(&self, pack: usize) -> impl Iterator<Item = FragmentKey> {
        let received = self.packs.get(&pack).into_iter().flat_map(|active| &active.received);
        received.map(|received| received.fragment.header.key)
    }

    /// The bytes downloaded so far, including those of running transfers.
    pub fn downloaded_bytes(&self) -> u64 {
        let running = self.transfers().map(|transfer| transfer.arrived.load(Ordering::Relaxed));
        self.completed_bytes + running.sum::<u64>()
    }

    fn transfers(&self) -> impl Iterator<Item = &Transfer> {
        self.packs.values().flat_map(|active| &active.transfers)
    }

    fn transfers_of(&self, pack: usize) -> impl Iterator<Item = &Transfer> {
        self.packs.get(&pack).into_iter().flat_map(|active| &active.transfers)
    }

    /// How many transfers from one holder are running.
    fn load(&self, source: usize) -> usize {
        self.transfers().filter(|transfer| transfer.source == source).count()
    }

    /// Estimates a holder's total bytes a second from one transfer, assuming that all its
    /// transfers share its line equally.
    fn rate(&self, transfer: &Transfer) -> f64 {
        let sharing = self.load(transfer.source) as u64;
        let bytes = transfer.arrived.load(Ordering::Relaxed) * sharing;
        bytes as f64 / transfer.started.elapsed().as_secs_f64().max(1e-4)
    }

    /// The rate of the fastest holder, from both finished and running transfers.
    fn best_rate(&self, sources: &[DownloadSource]) -> f64 {
        let finished = sources.iter().filter_map(|source| source.rate);
        let running = self.transfers().map(|transfer| self.rate(transfer));
        finished.chain(running).fold(1.0, f64::max)
    }

    /// Starts transfers from the cheapest holders until the coding has as many healthy ones as it
    /// needs rows. A lagging transfer is left to run, but does not count as healthy.
    pub fn request_rows(
        &mut self,
        pack: usize,
        coding: &Availability,
        sources: &mut [DownloadSource],
    ) {
        let best_rate = self.best_rate(sources);
        let mut busy_sources = Vec::new();
        let mut busy_rows = Vec::new();
        let mut lagging_rows = Vec::new();
        for transfer in self.transfers_of(pack).filter(|transfer| transfer.key.k == coding.k) {
            busy_sources.push(transfer.source);
            let is_lagging = transfer.started.elapsed() >= WARM_UP
                && self.rate(transfer) < LAGGING_SHARE * best_rate;
            if is_lagging {
                sources[transfer.source].rate = Some(self.rate(transfer));
                lagging_rows.push(transfer.key.row);
            } else {
                busy_rows.push(transfer.key.row);
            }
        }
        let missing = coding.needed.saturating_sub(busy_rows.len());
        // A lagging row may be requested again from another holder that has a copy of it.
        busy_rows.retain(|row| !lagging_rows.contains(row));
        for _ in 0..missing {
            let cost =
                |offer: &Offer| sources[offer.source].cost(self.load(offer.source), best_rate);
            let unused = coding.offers.iter().filter(|offer| {
                !busy_rows.contains(&offer.key.row) && !busy_sources.contains(&offer.source)
            });
            let Some(&cheapest) = unused.min_by(|a, b| cost(a).total_cmp(&cost(b))) else { break };
            busy_rows.push(cheapest.key.row);
            self.start_transfer(pack, cheapest, sources);
        }
    }

    fn start_transfer(&mut self, pack: usize, offer: Offer, sources: &[DownloadSource]) {
        let Offer { source, key } = offer;
        let mut row = self.take_partial_row(offer).unwrap_or_default();
        let link = sources[source].link.clone();
        let arrived = Arc::new(AtomicU64::new(0));
        let counter = arrived.clone();
        let task = self.tasks.spawn(async move {
            let header = link.get(key, None, &mut row, &counter).await;
            (pack, Event::Downloaded(Download { source, key, header, row }))
        });
        let transfer = Transfer { source, key, started: Instant::now(), arrived, task };
        self.packs.entry(pack).or_default().transfers.push(transfer);
    }

    /// Takes what a broken transfer of the same row from the same holder had delivered.
    fn take_partial_row(&mut self, offer: Offer) -> Option<Vec<u8>> {
        let is_match = |row: &PartialRow| row.source == offer.source && row.key == offer.key;
        let position = self.partial_rows.iter().position(is_match)?;
        Some(self.partial_rows.remove(position)?.bytes)
    }

    /// Takes in the result of a transfer, and notes on `holder` how it went. A row shorter than
    /// `min_timed_length` says nothing about the holder's speed.
    pub fn finish_transfer(
        &mut self,
        pack: usize,
        download: Download,
        holder: &mut DownloadSource,
        min_timed_length: u64,
    ) -> TransferEnd {
        let Download { source, key, header, row } = download;
        let is_match = |transfer: &Transfer| transfer.source == source && transfer.key == key;
        let Some(transfer) = self.transfers_of(pack).find(|transfer| is_match(transfer)) else {
            return TransferEnd::Cancelled;
        };
        let rate = self.rate(transfer);
        let active = self.packs.entry(pack).or_default();
        active.transfers.retain(|transfer| !is_match(transfer));
        match header {
            Ok(header) => {
                let length = row.len() as u64;
                holder.transfer_finished(if length >= min_timed_length { rate } else { 0.0 });
                if active.received.iter().all(|other| other.fragment.header.key != key) {
                    self.completed_bytes += length;
                    let fragment = Fragment { header, row: row.into() };
                    active.received.push(Received { source, fragment });
                }
                TransferEnd::Delivered
            }
            Err(error) if error.is_fault() || error.refusal() == Some(RefusalCode::Missing) => {
                holder.note_fault(&error);
                holder.strike_off(key);
                let complaint = "has lost a fragment that it should have";
                holder.complaint.get_or_insert_with(|| complaint.into());
                TransferEnd::Failed
            }
            Err(error) => {
                holder.transfer_broke(error);
                self.partial_rows.truncate(self.max_packs);
                self.partial_rows.push_front(PartialRow { source, key, bytes: row });
                TransferEnd::Broken
            }
        }
    }

    /// Takes a pack out of the window and cancels its transfers. Returns the rows that arrived.
    pub fn stop_downloading(
        &mut self,
        pack: usize,
        sources: &mut [DownloadSource],
    ) -> Vec<Received> {
        let best_rate = self.best_rate(sources);
        let active = self.packs.remove(&pack).unwrap_or_default();
        for transfer in active.transfers {
            transfer.task.abort();
            let source = &mut sources[transfer.source];
            let is_very_slow = source.rate.is_some_and(|rate| rate < best_rate / VERY_SLOW_FACTOR);
            if transfer.started.elapsed() >= WARM_UP && is_very_slow {
                let complaint = "stalled or was very slow, so others were used";
                source.complaint.get_or_insert_with(|| complaint.into());
            }
        }
        active.received
    }

    /// Runs `job`, which decodes or spools a pack. The pack's rows are in memory until the job
    /// ends, so the pack takes a place in the window until it is removed.
    pub fn start_storing(
        &mut self,
        pack: usize,
        job: impl Future<Output = io::Result<Stored>> + Send + 'static,
    ) {
        self.tasks.spawn(async move { (pack, Event::Stored(job.await)) });
        self.packs.insert(pack, ActivePack { is_storing: true, ..ActivePack::default() });
    }
}
