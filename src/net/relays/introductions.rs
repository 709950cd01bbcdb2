//! Tells each friend of our other friends who may be reachable, so that one such friend can relay
//! for the whole circle.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use libp2p::identity::ed25519;
use libp2p::{Multiaddr, PeerId};
use tokio::time::{sleep, timeout};

use super::candidates::friends_with_addresses;
use crate::format::code::parse_addresses;
use crate::format::pb::{self, request::Ask};
use crate::format::{Installation, pass};
use crate::net::addresses::is_way_in;
use crate::net::circuits::{Relay, relays_in};
use crate::net::dial::{STAGE_TIMEOUT, present};
use crate::net::hints::Introduction;
use crate::net::swarm::{Shared, SwarmHandle};

const INTERVAL: Duration = Duration::from_secs(2);
/// How many relays an introduction names, and how many are remembered of each sponsor.
const MAX_RELAYS: usize = 4;
const VOUCHER_LENGTH: usize = 64;

/// What a friend has been told on its present connection.
#[derive(PartialEq)]
struct Told {
    relays: Vec<Multiaddr>,
    own_pass: Vec<u8>,
}

pub async fn introduce_friends(swarm: SwarmHandle, keypair: ed25519::Keypair) {
    let mut told: BTreeMap<PeerId, Told> = BTreeMap::new();
    loop {
        sleep(INTERVAL).await;
        let current = what_to_tell(&swarm.shared.lock());
        told.retain(|peer, old| current.get(peer) == Some(old));
        let news = current.into_iter().filter(|(peer, _)| !told.contains_key(peer));
        let tell = async |(peer, news): (PeerId, Told)| {
            let introduction = pb::Introduction {
                relays: news.relays.iter().map(Multiaddr::to_vec).collect(),
                voucher: pass::voucher(&keypair, &news.own_pass, Installation::of(peer)?),
            };
            let presenting = present(&swarm, peer, Ask::Introduction(introduction));
            // A refusal comes from a release that is too old for this, and is final too.
            timeout(STAGE_TIMEOUT, presenting).await.ok()?.ok()?;
            Some((peer, news))
        };
        let tellings: Vec<_> = news.map(tell).collect();
        told.extend(join_all(tellings).await.into_iter().flatten());
    }
}

/// For each connected friend, those of our other friends who are most likely to be of use.
fn what_to_tell(shared: &Shared) -> BTreeMap<PeerId, Told> {
    let mut relays: Vec<Relay> = friends_with_addresses(shared).map(Relay::shortened).collect();
    relays.retain(|relay| relay.addresses.iter().any(is_way_in));
    relays.sort_by_key(|relay| {
        (!shared.places.contains_key(&relay.peer), !shared.routes.contains_key(&relay.peer))
    });
    let for_friend = |peer: &PeerId| {
        let others = relays.iter().filter(|relay| relay.peer != *peer).take(MAX_RELAYS);
        let relays: Vec<Multiaddr> = others.flat_map(Relay::full_addresses).collect();
        (!relays.is_empty()).then(|| (*peer, Told { relays, own_pass: shared.own_pass.clone() }))
    };
    let connected = shared.routes.keys().filter(|peer| shared.friends.contains_key(peer));
    connected.filter_map(for_friend).collect()
}

/// Keeps a friend's introduction. Relays that it named before stay while there is room, since one
/// that has no address just now may get the same one back.
pub fn take_introduction(
    shared: &mut Shared,
    sponsor: Installation,
    new: &pb::Introduction,
) -> bool {
    let Some(peer) = sponsor.peer_id().filter(|peer| shared.friends.contains_key(peer)) else {
        return false;
    };
    if new.voucher.len() != VOUCHER_LENGTH {
        return false;
    }
    let mut relays = relays_in(&parse_addresses(&new.relays));
    let earlier = shared.introductions.remove(&peer).map(|old| old.relays).unwrap_or_default();
    for old in relays_in(&earlier) {
        if relays.iter().all(|relay| relay.peer != old.peer) {
            relays.push(old);
        }
    }
    relays.retain(|relay| !shared.friends.contains_key(&relay.peer));
    let kept: Vec<Relay> = relays.into_iter().take(MAX_RELAYS).map(Relay::shortened).collect();
    if !kept.is_empty() {
        let relays = kept.iter().flat_map(Relay::full_addresses).collect();
        let introduction = Introduction { sponsor, voucher: new.voucher.clone(), relays };
        shared.introductions.insert(peer, introduction);
    }
    true
}
