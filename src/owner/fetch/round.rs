//! One call to `fetch`: a few packs at a time, from request to sink or to spool.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use super::choose::{Prospect, cost, prospects};
use super::spool::{Spool, Stored};
use super::{DownloadSource, Fetcher, NO_PACK, Outcome, Patience};
use crate::format::fragment::{Fragment, FragmentKey, Header, Key};
use crate::format::pb::RefusalCode;
use crate::format::{FormatError, PackId};
use crate::net::NetError;
use crate::owner::rethrow;
use crate::store::disk::optional;
use crate::words;

/// Packs in hand at once. Each takes about twice its length in memory.
const WINDOW: usize = 4;
/// A transfer is not judged before this.
const TELLING_TIME: Duration = Duration::from_millis(700);
/// One that runs at under this share of the best holder's rate gets a rival.
const LAGGING_SHARE: f64 = 0.25;
const TICK: Duration = Duration::from_millis(200);

type Sink = Arc<dyn Fn(usize, Vec<u8>) -> io::Result<()> + Send + Sync>;

#[derive(Default)]
struct Wanted {
    id: PackId,
    is_done: bool,
    /// Holders that had it wrong, or not at all.
    failed: Vec<usize>,
    extra: BTreeMap<u8, usize>,
}

struct Flight {
    source: usize,
    key: FragmentKey,
    started: Instant,
    arrived: Arc<AtomicU64>,
    abort: AbortHandle,
}

#[derive(Default)]
struct InHand {
    /// With the holder that each came from. Checked only if the pack comes out wrong, or to be spooled.
    got: Vec<(usize, Fragment)>,
    flights: Vec<Flight>,
    is_on_disk_thread: bool,
}

enum Step {
    Got(usize, FragmentKey, Result<Header, NetError>, Vec<u8>),
    Stored(io::Result<Stored>),
}

pub struct Round<'a> {
    fetcher: &'a mut Fetcher,
    sink: Sink,
    /// Those asked for, and after them those hoarded.
    wanted: Vec<Wanted>,
    asked: usize,
    spooled: BTreeMap<FragmentKey, u64>,
    queue: VecDeque<usize>,
    /// Holders have come or gone since the queue was made.
    is_stale: bool,
    in_hand: BTreeMap<usize, InHand>,
    steps: JoinSet<(usize, Step)>,
    /// What broken transfers had brought, to go on from.
    interrupted: VecDeque<(usize, FragmentKey, Vec<u8>)>,
    landed: u64,
}

impl<'a> Round<'a> {
    pub async fn new(fetcher: &'a mut Fetcher, packs: &[PackId], sink: Sink) -> io::Result<Self> {
        let (disk, dir) = (fetcher.env.disk.clone(), fetcher.spool.clone());
        let files = fetcher.env.work(move || optional(disk.list(&dir))).await?.unwrap_or_default();
        let spooled = files
            .iter()
            .filter_map(|(name, length)| Some((FragmentKey::from_name(name)?, *length)))
            .collect();
        let wanted = packs.iter().map(|id| Wanted { id: *id, ..Wanted::default() }).collect();
        let (queue, in_hand, steps, interrupted) = Default::default();
        Ok(Self {
            fetcher,
            sink,
            wanted,
            asked: packs.len(),
            spooled,
            queue,
            is_stale: true,
            in_hand,
            steps,
            interrupted,
            landed: 0,
        })
    }

    pub async fn run(mut self, patience: Patience) -> io::Result<Outcome> {
        let mut is_idle = false;
        loop {
            self.fetcher.start_listings(!patience.is_over());
            if std::mem::take(&mut self.is_stale) {
                self.requeue();
                is_idle = false;
            }
            self.in_hand
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|index| self.advance(index));
            while self.in_hand.len() < WINDOW
                && let Some(index) = self.queue.pop_front()
            {
                self.in_hand.entry(index).or_default();
                self.advance(index);
            }
            let flying: u64 =
                self.flights().map(|flight| flight.arrived.load(Ordering::Relaxed)).sum();
            self.fetcher.progress.set_done(self.landed + flying);

            let is_deciding = self.in_hand.values().any(|hand| hand.is_on_disk_thread);
            let all_done = self.wanted[..self.asked].iter().rev().all(|wanted| wanted.is_done);
            if !is_deciding
                && (all_done || (self.fetcher.stops_for_records && self.fetcher.has_new_records))
            {
                return Ok(self.outcome());
            }
            let all_tried = self.fetcher.sources.iter().all(DownloadSource::was_tried);
            if all_tried
                && self.in_hand.range(..self.asked).next().is_none()
                && self.queue.front().is_none_or(|index| *index >= self.asked)
            {
                if !is_idle || patience.is_over() {
                    let outcome = self.outcome();
                    if outcome.unreached.is_empty()
                        || (patience.is_over() && self.in_hand.is_empty())
                    {
                        return Ok(outcome);
                    }
                    if self.wanted[0].id != NO_PACK {
                        self.explain(&outcome.unreached);
                    }
                    self.hoard(patience);
                }
                is_idle = true;
            }
            tokio::select! {
                biased;
                joined = self.steps.join_next(), if !self.steps.is_empty() => {
                    if let Some((index, step)) = rethrow(joined) {
                        self.take(index, step)?;
                    }
                }
                joined = self.fetcher.listings.join_next(), if !self.fetcher.listings.is_empty() => {
                    if let Some((index, listing)) = rethrow(joined) {
                        let is_first = !self.fetcher.sources[index].was_tried();
                        self.is_stale |= self.fetcher.take_listing(index, listing) || is_first;
                    }
                }
                () = tokio::time::sleep(TICK) => {}
            }
        }
    }

    fn flights(&self) -> impl Iterator<Item = &Flight> {
        self.in_hand.values().flat_map(|hand| &hand.flights)
    }

    fn prospects(&self, index: usize) -> Vec<Prospect> {
        let wanted = &self.wanted[index];
        let in_memory = self
            .in_hand
            .get(&index)
            .into_iter()
            .flat_map(|hand| &hand.got)
            .map(|(_, fragment)| fragment.header.key);
        let have = self
            .spooled
            .range(FragmentKey::all_of(wanted.id))
            .map(|(key, _)| *key)
            .chain(in_memory)
            .collect();
        prospects(wanted.id, &have, &wanted.extra, &wanted.failed, &self.fetcher.sources)
    }

    /// Whether rows that cannot be decoded yet are worth the spool. Not while holders that may
    /// make that needless are still to answer.
    fn is_worth_gathering(&self, index: usize, prospect: &Prospect) -> bool {
        let sources = &self.fetcher.sources;
        let is_begun =
            || self.spooled.range(FragmentKey::all_of(self.wanted[index].id)).next().is_some();
        !prospect.offers.is_empty()
            && sources.iter().all(DownloadSource::was_tried)
            && (prospect.is_possible() || sources.iter().any(|source| source.is_hearsay))
            && (self.fetcher.spool_limit == u64::MAX
                || is_begun()
                || self.spooled.values().sum::<u64>() < self.fetcher.spool_limit)
    }

    /// Packs that can be finished go before those that can only be begun.
    fn requeue(&mut self) {
        let open = (0..self.wanted.len())
            .filter(|index| !self.wanted[*index].is_done && !self.in_hand.contains_key(index));
        let mut order: Vec<(bool, bool, usize)> = open
            .map(|index| (index >= self.asked, !self.prospects(index)[0].is_within_reach(), index))
            .collect();
        order.sort_unstable();
        self.queue = order.into_iter().map(|(.., index)| index).collect();
    }

    fn hoard(&mut self, patience: Patience) {
        if self.fetcher.hoards && !patience.is_over() {
            let known: BTreeSet<PackId> = self.wanted.iter().map(|wanted| wanted.id).collect();
            let listed =
                self.fetcher.sources.iter().flat_map(DownloadSource::keys).map(|key| key.pack);
            let new: BTreeSet<PackId> = listed.filter(|id| !known.contains(id)).collect();
            self.queue.extend(self.wanted.len()..self.wanted.len() + new.len());
            self.wanted.extend(new.into_iter().map(|id| Wanted { id, ..Wanted::default() }));
        }
    }

    fn advance(&mut self, index: usize) {
        if self.in_hand.get(&index).is_none_or(|hand| hand.is_on_disk_thread) {
            return;
        }
        let all = self.prospects(index);
        let best = &all[0];
        if best.needed == 0 {
            return self.store(index, Some(best.k).filter(|_| index < self.asked));
        }
        if best.is_within_reach() && (index < self.asked || self.is_worth_gathering(index, best)) {
            self.request(index, best, best.needed);
        } else {
            for prospect in all
                .iter()
                .filter(|prospect| self.is_worth_gathering(index, prospect))
                .collect::<Vec<_>>()
            {
                self.request(index, prospect, prospect.needed);
            }
        }
        if self.in_hand.get(&index).is_some_and(|hand| hand.flights.is_empty()) {
            self.store(index, None);
        }
    }

    /// What a holder delivers over all its transfers, as far as this one shows.
    fn pace(&self, flight: &Flight) -> f64 {
        let sharing = self.flights().filter(|other| other.source == flight.source).count();
        (flight.arrived.load(Ordering::Relaxed) * sharing as u64) as f64
            / flight.started.elapsed().as_secs_f64().max(1e-4)
    }

    fn best_rate(&self) -> f64 {
        let known = self.fetcher.sources.iter().filter_map(|source| source.rate);
        known.chain(self.flights().map(|flight| self.pace(flight))).fold(1.0, f64::max)
    }

    /// Keeps `needed` healthy transfers going. One that lags runs on, but no longer counts.
    fn request(&mut self, index: usize, prospect: &Prospect, needed: usize) {
        let best_rate = self.best_rate();
        let is_lagging = |flight: &Flight| {
            flight.started.elapsed() >= TELLING_TIME
                && self.pace(flight) < LAGGING_SHARE * best_rate
        };
        let own: Vec<&Flight> = self
            .in_hand
            .get(&index)
            .into_iter()
            .flat_map(|hand| &hand.flights)
            .filter(|flight| flight.key.k == prospect.k)
            .collect();
        let (mut busy_rows, lagging): (Vec<u8>, Vec<(usize, f64)>) = (
            own.iter().map(|flight| flight.key.row).collect(),
            own.iter()
                .filter(|flight| is_lagging(flight))
                .map(|flight| (flight.source, self.pace(flight)))
                .collect(),
        );
        let asked: Vec<usize> = own.iter().map(|flight| flight.source).collect();
        // A copy of a lagging row is as good as another row.
        own.iter()
            .filter(|flight| is_lagging(flight))
            .for_each(|flight| busy_rows.retain(|row| *row != flight.key.row));
        let missing = needed.saturating_sub(asked.len() - lagging.len());
        lagging
            .into_iter()
            .for_each(|(source, pace)| self.fetcher.sources[source].rate = Some(pace));
        for _ in 0..missing {
            let load =
                |source: usize| self.flights().filter(|flight| flight.source == source).count();
            let price = |(source, _): &&(usize, FragmentKey)| {
                cost(&self.fetcher.sources[*source], load(*source), best_rate)
            };
            let free = prospect
                .offers
                .iter()
                .filter(|(source, key)| !busy_rows.contains(&key.row) && !asked.contains(source));
            let Some(&(source, key)) = free.min_by(|a, b| price(a).total_cmp(&price(b))) else {
                break;
            };
            busy_rows.push(key.row);
            self.launch(index, source, key);
        }
    }

    fn launch(&mut self, index: usize, source: usize, key: FragmentKey) {
        let earlier =
            self.interrupted.iter().position(|(from, of, _)| (*from, *of) == (source, key));
        let mut row = earlier
            .and_then(|place| self.interrupted.remove(place))
            .map(|(.., row)| row)
            .unwrap_or_default();
        let (link, arrived) =
            (self.fetcher.sources[source].link.clone(), Arc::new(AtomicU64::new(0)));
        let counter = arrived.clone();
        let abort = self.steps.spawn(async move {
            let header = link.get(key, None, &mut row, &counter).await;
            (index, Step::Got(source, key, header, row))
        });
        self.in_hand.entry(index).or_default().flights.push(Flight {
            source,
            key,
            started: Instant::now(),
            arrived,
            abort,
        });
    }

    /// Ends a pack's turn in hand: decodes it with coding `k`, or else spools what came.
    fn store(&mut self, index: usize, k: Option<u8>) {
        let best_rate = self.best_rate();
        let Some(mut hand) = self.in_hand.remove(&index) else { return };
        for flight in hand.flights.drain(..) {
            flight.abort.abort();
            let source = &mut self.fetcher.sources[flight.source];
            if flight.started.elapsed() >= TELLING_TIME
                && source.rate.is_some_and(|rate| rate < best_rate / 50.0)
            {
                source
                    .complaint
                    .get_or_insert_with(|| "stalled or was very slow, so others were used".into());
            }
        }
        if k.is_none() && hand.got.is_empty() {
            return;
        }
        let (env, sink, got) =
            (self.fetcher.env.clone(), self.sink.clone(), std::mem::take(&mut hand.got));
        let spool = Spool { dir: self.fetcher.spool.clone(), owner: self.fetcher.owner };
        let spooled: Vec<FragmentKey> = self
            .spooled
            .range(FragmentKey::all_of(self.wanted[index].id))
            .map(|(key, _)| *key)
            .collect();
        let is_hoarded = index >= self.asked;
        self.steps.spawn(async move {
            let disk = env.disk.clone();
            let job = move || match k {
                Some(k) => spool.decode(&*disk, k, got, spooled, |pack| sink(index, pack)),
                // What nobody asked for must leave room for what they did.
                None if is_hoarded && !spool.is_roomy(&*disk) => {
                    Ok(Stored { is_done: true, ..Stored::default() })
                }
                None => spool.keep(&*disk, got, Stored::default()),
            };
            (index, Step::Stored(env.work(job).await))
        });
        self.in_hand.insert(index, InHand { is_on_disk_thread: true, ..hand });
    }

    fn take(&mut self, index: usize, step: Step) -> io::Result<()> {
        match step {
            Step::Got(source, key, header, row) => self.take_row(index, source, key, header, row),
            Step::Stored(stored) => {
                let stored = stored?;
                self.in_hand.remove(&index);
                let retry = !stored.is_done
                    && (stored.mismatch.is_some()
                        || !stored.liars.is_empty()
                        || !stored.unspooled.is_empty());
                stored.unspooled.iter().for_each(|key| _ = self.spooled.remove(key));
                self.spooled.extend(stored.spooled);
                let wanted = &mut self.wanted[index];
                wanted.is_done = stored.is_done;
                stored.mismatch.iter().for_each(|k| *wanted.extra.entry(*k).or_default() += 1);
                for liar in stored.liars {
                    wanted.failed.push(liar);
                    self.fetcher.sources[liar].complain(&FormatError::Damaged("a fragment").into());
                }
                if stored.is_done && index >= self.asked {
                    self.fetcher.hoards = false;
                    self.wanted[self.asked..].iter_mut().for_each(|wanted| wanted.is_done = true);
                    self.queue.retain(|index| *index < self.asked);
                } else if retry
                    || (!stored.is_done
                        && index < self.asked
                        && self
                            .prospects(index)
                            .iter()
                            .any(|p| p.is_within_reach() || self.is_worth_gathering(index, p)))
                {
                    // Also if a holder has come while this pack was being written.
                    self.queue.push_front(index);
                }
            }
        }
        Ok(())
    }

    fn take_row(
        &mut self,
        index: usize,
        from: usize,
        key: FragmentKey,
        header: Result<Header, NetError>,
        row: Vec<u8>,
    ) {
        let is_it = |flight: &Flight| (flight.source, flight.key) == (from, key);
        let Some(pace) = self
            .in_hand
            .get(&index)
            .and_then(|hand| hand.flights.iter().find(|flight| is_it(flight)))
            .map(|flight| self.pace(flight))
        else {
            return;
        };
        let (hand, source) =
            (self.in_hand.entry(index).or_default(), &mut self.fetcher.sources[from]);
        hand.flights.retain(|flight| !is_it(flight));
        match header {
            Ok(header) => {
                source.delivered(if row.len() as u64 >= self.fetcher.env.sizes.telling() {
                    pace
                } else {
                    0.0
                });
                if hand.got.iter().all(|(_, fragment)| fragment.header.key != key) {
                    self.landed += row.len() as u64;
                    hand.got.push((from, Fragment { header, row: row.into() }));
                }
            }
            Err(error) if error.is_fault() || error.refusal() == Some(RefusalCode::Missing) => {
                self.wanted[index].failed.push(from);
                source.complain(&error);
                source
                    .complaint
                    .get_or_insert_with(|| "has lost a fragment that it should have".into());
            }
            Err(error) => {
                source.broke_off(error);
                self.interrupted.truncate(WINDOW);
                self.interrupted.push_front((from, key, row));
                self.is_stale = true;
            }
        }
    }

    fn outcome(&self) -> Outcome {
        let open = (0..self.asked).filter(|index| !self.wanted[*index].is_done);
        let (unreached, lost) = open.partition(|index| self.prospects(*index)[0].is_possible());
        Outcome { lost, unreached }
    }

    fn explain(&mut self, unreached: &[usize]) {
        let (mut most, mut sleepers) = (1, BTreeSet::new());
        for prospect in
            unreached.iter().filter_map(|index| self.prospects(*index).into_iter().next())
        {
            most = most.max(prospect.needed.saturating_sub(prospect.rows_on_offer()));
            sleepers.extend(prospect.sleepers);
        }
        let names: Vec<String> =
            sleepers.iter().map(|index| self.fetcher.sources[*index].name.clone()).collect();
        let who = if most >= names.len() {
            words::list(&names)
        } else {
            format!("any {most} of {}", words::list(&names))
        };
        self.fetcher.tell(format!(
            "Waiting for {who} to come online: {} more fragments.",
            words::count(unreached.len(), "pack")
                + if unreached.len() == 1 { " needs" } else { " need" }
        ));
    }
}
