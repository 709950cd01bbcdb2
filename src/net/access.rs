//! Who may use our relay.
//!
//! Friends and *lodgers* may have a place there. A lodger is a friend of a friend, who has shown
//! that friend's voucher. They and *guests* may call through it. A guest has shown the pass of a
//! friend or a lodger.
//!
//! Invariant: a guest's right ends with the pass that it has shown, and a lodger's once its voucher
//! no longer counts.

use std::collections::{BTreeMap, VecDeque};

use libp2p::PeerId;

use super::sponsors::{self, Sponsors};
use crate::format::code::Contact;
use crate::format::{Installation, pass, pb};

/// Beyond these, the oldest are forgotten. A guest shows its pass again before each call.
const MAX_GUESTS: usize = 1024;
const MAX_LODGERS: usize = 256;
/// This keeps one friend from taking all the places.
const MAX_LODGERS_PER_SPONSOR: usize = 64;
const PASS_LENGTH: usize = 16;

pub type Friends = BTreeMap<PeerId, Contact>;

struct Lodger {
    peer: PeerId,
    pass: Vec<u8>,
    sponsor: Installation,
    sponsors_pass: Vec<u8>,
}

#[derive(Default)]
pub struct RelayAccess {
    /// Each with the pass that it has shown, oldest first.
    guests: VecDeque<(PeerId, Vec<u8>)>,
    /// Oldest first.
    lodgers: Vec<Lodger>,
    /// Friends or lodgers have changed since `revoke_stale`, which may have ended a pass.
    pub may_have_stale: bool,
}

impl RelayAccess {
    pub fn is_lodger(&self, peer: &PeerId) -> bool {
        self.lodgers.iter().any(|lodger| lodger.peer == *peer)
    }

    pub fn may_reserve(&self, friends: &Friends, peer: &PeerId) -> bool {
        friends.contains_key(peer) || self.is_lodger(peer)
    }

    pub fn may_call(&self, friends: &Friends, peer: &PeerId) -> bool {
        self.may_reserve(friends, peer) || self.guests.iter().any(|(guest, _)| guest == peer)
    }

    fn passes<'a>(&'a self, friends: &'a Friends) -> impl Iterator<Item = &'a Vec<u8>> {
        let of_friends = friends.values().map(|friend| &friend.pass);
        of_friends.chain(self.lodgers.iter().map(|lodger| &lodger.pass))
    }

    /// Makes `peer` a guest if the pass is good. Returns whether it is.
    pub fn admit(&mut self, friends: &Friends, peer: PeerId, shown: &[u8]) -> bool {
        if !self.passes(friends).any(|known| pass::is_same(shown, known)) {
            return false;
        }
        self.guests.retain(|(guest, _)| *guest != peer);
        if self.guests.len() >= MAX_GUESTS {
            self.guests.pop_front();
        }
        self.guests.push_back((peer, shown.to_vec()));
        true
    }

    /// Makes `caller` a lodger if its voucher is good. Returns whether it is.
    pub fn lodge(
        &mut self,
        sponsors: &Sponsors,
        caller: Installation,
        request: &pb::Lodge,
    ) -> bool {
        let Some(lodger) = checked(sponsors, caller, request) else { return false };
        self.lodgers.retain(|known| known.peer != lodger.peer);
        let is_sponsors = |known: &Lodger| known.sponsor == lodger.sponsor;
        if self.lodgers.iter().filter(|it| is_sponsors(it)).count() >= MAX_LODGERS_PER_SPONSOR {
            let oldest = self.lodgers.iter().position(is_sponsors).unwrap_or_default();
            self.lodgers.remove(oldest);
        } else if self.lodgers.len() >= MAX_LODGERS {
            self.lodgers.remove(0);
        }
        self.lodgers.push(lodger);
        self.may_have_stale = true;
        true
    }

    /// Ends the rights that rest on a pass which is no longer valid. Returns the peers that are
    /// left with none, whose circuits must be closed.
    pub fn revoke_stale(&mut self, friends: &Friends, sponsors: &Sponsors) -> Vec<PeerId> {
        self.may_have_stale = false;
        let has_lost_sponsor = |lodger: &mut Lodger| {
            let mut passes = sponsors.passes_of(lodger.sponsor, sponsors::now());
            !passes.any(|pass| *pass == lodger.sponsors_pass)
        };
        let mut revoked: Vec<PeerId> =
            self.lodgers.extract_if(.., has_lost_sponsor).map(|lodger| lodger.peer).collect();
        for (guest, shown) in std::mem::take(&mut self.guests) {
            if self.passes(friends).any(|known| *known == shown) {
                self.guests.push_back((guest, shown));
            } else {
                revoked.push(guest);
            }
        }
        revoked.retain(|peer| !self.may_call(friends, peer));
        revoked
    }
}

fn checked(sponsors: &Sponsors, caller: Installation, request: &pb::Lodge) -> Option<Lodger> {
    let sponsor = Installation::parse(&request.sponsor).ok()?;
    let sponsors_pass = sponsors
        .passes_of(sponsor, sponsors::now())
        .find(|known| pass::is_voucher(&request.voucher, sponsor, known, caller))?;
    (request.pass.len() == PASS_LENGTH).then_some(Lodger {
        peer: caller.peer_id()?,
        pass: request.pass.clone(),
        sponsor,
        sponsors_pass: sponsors_pass.clone(),
    })
}
