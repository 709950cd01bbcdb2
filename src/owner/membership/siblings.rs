//! Keeping in step with the other computers that have our phrase.
//!
//! They need never be online together, or even know each other. Each reads the others' recovery
//! records at the friends that they share, and takes on any friend that it lacks.
//!
//! Invariant: only a record that a computer of our own phrase has signed can add a friend.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use crate::format::household::{MAX_COMPUTERS, issue_kinship};
use crate::format::pb;
use crate::net::link::Link;
use crate::owner::error::Result;
use crate::owner::state::{Links, SharedState};
use crate::store::friends::Friend;
use crate::store::home::Home;

/// One friend is asked once in this many probe intervals.
const PROBES_PER_ROUND: u32 = 10;
const ROUND_TIMEOUT: Duration = Duration::from_secs(300);

/// The request that makes us the friend of a sibling's friend, if we know of any sibling.
pub fn enrolment(home: &Home, links: &Links) -> Option<pb::Enrol> {
    let me = &home.me;
    let kinship =
        |number: &u8| issue_kinship(&me.computer().sibling(*number).keys(), me.keys.identity());
    let kinships: Vec<pb::Signed> = home.siblings.get().names.keys().map(kinship).collect();
    let contact = Some(links.own_contact().to_pb());
    (!kinships.is_empty()).then(|| pb::Enrol { kinships, name: me.name.clone(), contact })
}

/// The task that asks the friends who are online, in turn.
pub async fn follow_siblings(home: Arc<Home>, state: SharedState, links: Links) {
    for round in 0usize.. {
        let probes = if round == 0 { 1 } else { PROBES_PER_ROUND };
        sleep(probes * home.settings().probe_interval).await;
        let list = home.friends.get();
        let online = state.read().holders.online();
        let is_at_hand = |it: &&Friend| it.kind().is_on_network() && online.contains(&it.slot);
        let friends: Vec<&Friend> = list.friends.iter().filter(is_at_hand).collect();
        if friends.is_empty() || home.spares_connection() {
            continue;
        }
        let link = links.to(friends[round % friends.len()]);
        if let Ok(Err(error)) = timeout(ROUND_TIMEOUT, ask(&home, &state, &link)).await {
            tracing::warn!("cannot take on the friends of your other computers: {error}");
        }
    }
}

async fn ask(home: &Arc<Home>, state: &SharedState, link: &Link) -> Result<()> {
    // A friend whose release knows no households refuses, which is like knowing of none.
    let kin = link.household().await.unwrap_or_default();
    if kin.is_empty() {
        return Ok(());
    }
    let own = home.me.number;
    for number in (0..MAX_COMPUTERS).filter(|number| *number != own) {
        let keys = home.me.computer().sibling(number).keys();
        if !kin.contains(&keys.identity()) {
            continue;
        }
        let Ok(record) = link.sibling_record(keys.identity()).await else { continue };
        let body = record.body(&keys)?;
        let before = (home.siblings.get(), home.friends.get());
        let shared = home.clone();
        home.env.work(move || shared.adopt_sibling(number, &body)).await?;
        if before != (home.siblings.get(), home.friends.get()) {
            state.friends_changed();
        }
    }
    Ok(())
}
