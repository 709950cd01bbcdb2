//! Takes places at relays while this node needs them, and gives them up once it does not.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use libp2p::PeerId;
use tokio::time::{Instant, timeout};

use super::candidates::{self, Candidate};
use crate::format::Installation;
use crate::format::code::Contact;
use crate::format::pb::{self, request::Ask};
use crate::net::addresses::{is_quic, is_way_in};
use crate::net::chore::Rounds;
use crate::net::circuits::relays_in;
use crate::net::dial::{STAGE_TIMEOUT, present, reach_relay};
use crate::net::error::NetError;
use crate::net::resolve;
use crate::net::swarm::{Command, DialFrom, RelayKind, Shared, SwarmHandle};

const INTERVAL: Duration = Duration::from_secs(2);
/// A second relay of a kind keeps us reachable while the first is away.
const PLACES_OF_A_KIND: usize = 2;
/// How many relays of a kind are tried in one round.
const TRIED_AT_ONCE: usize = 3;
/// The pause before a relay is tried again doubles up to the first of these while we have no place
/// of its kind, and otherwise up to the second.
const LONGEST_PAUSE_WITHOUT: Duration = Duration::from_secs(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(900);

/// One relay can be a candidate several times, with the voucher of a different sponsor each time.
type Attempt = (PeerId, Option<Vec<u8>>);

struct Failures {
    count: u32,
    last: Instant,
}

pub struct Keeper {
    swarm: SwarmHandle,
    failures: BTreeMap<Attempt, Failures>,
    /// The relays that are only friends of friends, with what each has last accepted.
    lodgings: BTreeMap<PeerId, pb::Lodge>,
    /// The count of network changes that `failures` is about.
    network: u64,
}

fn attempt_of(candidate: &Candidate) -> Attempt {
    (candidate.relay.peer, candidate.lodge.as_ref().map(|lodge| lodge.voucher.clone()))
}

fn count_places(shared: &Shared, kind: RelayKind) -> usize {
    shared.places.values().filter(|place| place.kind == kind).count()
}

/// The relays that the user has named are kept even while we are reachable, since they lead to us
/// after our address has changed.
fn is_needed(shared: &Shared, kind: RelayKind) -> bool {
    match kind {
        RelayKind::Own => !shared.is_open,
        RelayKind::Named => true,
        RelayKind::Public => !shared.is_open && shared.stock.is_public(),
    }
}

/// Relays that have only IPv6 never keep out one that every home can reach.
fn is_wanted(shared: &Shared, candidate: &Candidate) -> bool {
    let Candidate { relay, kind, .. } = candidate;
    let mut of_kind = shared.places.values().filter(|place| place.kind == *kind);
    let has_good_one = of_kind.any(|place| place.relay.addresses.iter().any(is_way_in));
    let may_add = count_places(shared, *kind) < PLACES_OF_A_KIND
        || (!has_good_one && candidate.serves_every_home());
    is_needed(shared, *kind) && may_add && !shared.places.contains_key(&relay.peer)
}

impl Keeper {
    pub fn new(swarm: SwarmHandle) -> Self {
        Self { swarm, failures: BTreeMap::new(), lodgings: BTreeMap::new(), network: 0 }
    }

    pub async fn run(mut self, mut rounds: Rounds) {
        loop {
            rounds.next(INTERVAL).await;
            let candidates = candidates::all(&self.swarm.shared.lock());
            self.give_up_places(&candidates).await;
            self.take_places(candidates).await;
        }
    }

    /// A lodging also ends when our pass or our voucher changes, and is then taken anew.
    async fn give_up_places(&mut self, candidates: &[Candidate]) {
        let mut unwanted = Vec::new();
        {
            let shared = self.swarm.shared.lock();
            self.lodgings.retain(|relay, _| shared.places.contains_key(relay));
            for (peer, place) in &shared.places {
                let is_this = |it: &Candidate| {
                    (it.relay.peer, it.kind) == (*peer, place.kind)
                        && it.lodge.as_ref() == self.lodgings.get(peer)
                };
                let is_known = place.kind == RelayKind::Public || candidates.iter().any(is_this);
                if !is_known || !is_needed(&shared, place.kind) {
                    unwanted.push(*peer);
                }
            }
        }
        for relay in unwanted {
            self.swarm.ask(|done| Command::GiveUpPlace { relay, done }).await;
        }
    }

    async fn take_places(&mut self, candidates: Vec<Candidate>) {
        let due = self.due(candidates);
        let lacks_public = {
            let shared = self.swarm.shared.lock();
            is_needed(&shared, RelayKind::Public)
                && count_places(&shared, RelayKind::Public) < PLACES_OF_A_KIND
        };
        if lacks_public && due.iter().all(|candidate| candidate.kind != RelayKind::Public) {
            self.swarm.send(Command::FindRelays).await;
        }
        let swarm = self.swarm.clone();
        let mut reaching: FuturesUnordered<_> =
            due.iter().map(async |candidate| (candidate, reach(&swarm, candidate).await)).collect();
        while let Some((candidate, reached)) = reaching.next().await {
            if !is_wanted(&swarm.shared.lock(), candidate) {
                continue;
            }
            let outcome = match reached {
                Ok(()) => reserve(&swarm, candidate).await,
                Err(error) => Err(error.to_string()),
            };
            self.note_outcome(candidate, outcome);
        }
    }

    /// The candidates to try now: of each kind, first those that are connected or never failed.
    fn due(&mut self, mut candidates: Vec<Candidate>) -> Vec<Candidate> {
        let shared = self.swarm.shared.lock();
        if std::mem::replace(&mut self.network, shared.network_changes) != shared.network_changes {
            self.failures.clear();
        }
        self.failures.retain(|_, failures| failures.last.elapsed() < 2 * LONGEST_PAUSE);
        let failures = |candidate: &Candidate| self.failures.get(&attempt_of(candidate));
        let has_rested = |candidate: &Candidate| {
            let has_place = count_places(&shared, candidate.kind) > 0;
            let longest = if has_place { LONGEST_PAUSE } else { LONGEST_PAUSE_WITHOUT };
            failures(candidate).is_none_or(|failures| {
                failures.last.elapsed() >= longest.min(Duration::from_secs(1 << failures.count))
            })
        };
        candidates.retain(|candidate| is_wanted(&shared, candidate) && has_rested(candidate));
        candidates.sort_by_cached_key(|candidate| {
            let is_away = candidate.kind == RelayKind::Own
                && !shared.routes.contains_key(&candidate.relay.peer);
            let failed = failures(candidate).map(|failures| failures.last);
            (candidate.kind, failed, !candidate.serves_every_home(), is_away)
        });
        let mut chosen: Vec<Candidate> = Vec::new();
        for candidate in candidates {
            let of_kind = chosen.iter().filter(|other| other.kind == candidate.kind).count();
            let is_new = chosen.iter().all(|other| other.relay.peer != candidate.relay.peer);
            if of_kind < TRIED_AT_ONCE && is_new {
                chosen.push(candidate);
            }
        }
        chosen
    }

    fn note_outcome(&mut self, candidate: &Candidate, outcome: Result<(), String>) {
        let peer = candidate.relay.peer;
        let mut shared = self.swarm.shared.lock();
        let named = relays_in(&shared.stock.relays);
        shared.relay_problems.retain(|relay, _| named.iter().any(|it| it.peer == *relay));
        let Err(problem) = outcome else {
            self.failures.remove(&attempt_of(candidate));
            self.lodgings.extend(candidate.lodge.clone().map(|lodge| (peer, lodge)));
            shared.relay_problems.remove(&peer);
            return;
        };
        tracing::debug!("the relay {peer} {problem}");
        let count = self.failures.get(&attempt_of(candidate)).map_or(0, |it| it.count) + 1;
        let failures = Failures { count: count.min(16), last: Instant::now() };
        self.failures.insert(attempt_of(candidate), failures);
        if candidate.kind == RelayKind::Named {
            shared.relay_problems.insert(peer, problem);
        }
    }
}

/// Connects to a candidate, and shows our voucher if it needs one.
async fn reach(swarm: &SwarmHandle, candidate: &Candidate) -> Result<(), NetError> {
    let relay = &candidate.relay;
    let is_on_lan = swarm.shared.lock().on_lan.contains(&relay.peer);
    // Many routers do not let us reach their own outer address, so a neighbour is believed.
    if candidate.kind == RelayKind::Own && is_on_lan && candidate.serves_every_home() {
        return lodge(swarm, candidate).await;
    }
    if candidate.kind == RelayKind::Own {
        prove_open(swarm, candidate).await?;
    }
    reach_relay(swarm, relay).await?;
    lodge(swarm, candidate).await
}

async fn lodge(swarm: &SwarmHandle, candidate: &Candidate) -> Result<(), NetError> {
    let Some(lodge) = candidate.lodge.clone() else { return Ok(()) };
    match present(swarm, candidate.relay.peer, Ask::Lodge(lodge)).await? {
        true => Ok(()),
        false => Err(NetError::Unreachable("it does not take our voucher".into())),
    }
}

/// Being connected to a friend proves nothing, since that may be through a punched hole. A new
/// connection from a new port shows that anyone could make one.
async fn prove_open(swarm: &SwarmHandle, candidate: &Candidate) -> Result<(), NetError> {
    let peer = candidate.relay.peer;
    let mut addresses = resolve::all(&candidate.relay.addresses).await;
    if !addresses.iter().all(is_quic) {
        addresses.retain(|address| !is_quic(address));
    }
    let dialled = timeout(STAGE_TIMEOUT, swarm.dial(peer, addresses, DialFrom::AnyPort)).await;
    if matches!(dialled, Ok(Ok(()))) {
        return Ok(());
    }
    // Nobody else looks for a friend of a friend that has moved.
    if let Some(installation) = Installation::of(peer).filter(|_| candidate.lodge.is_some()) {
        swarm.look_up(Contact { installation, ..Contact::default() }).await;
    }
    Err(NetError::Unreachable("no answer".into()))
}

async fn reserve(swarm: &SwarmHandle, candidate: &Candidate) -> Result<(), String> {
    let Candidate { relay, kind, .. } = candidate;
    let asked = swarm.ask(|reply| Command::TakePlace { relay: relay.clone(), kind: *kind, reply });
    timeout(STAGE_TIMEOUT, asked).await.ok().flatten().unwrap_or(Err("does not answer".into()))
}
