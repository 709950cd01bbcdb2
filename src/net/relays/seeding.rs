//! Looks up the addresses at which the public network is entered, while the user wants it.

use std::time::Duration;

use crate::net::chore::Rounds;
use crate::net::circuits::relays_in;
use crate::net::resolve;
use crate::net::swarm::{Command, SwarmHandle};

/// The names are looked up this often, since their addresses change.
const INTERVAL: Duration = Duration::from_secs(3600);
/// The same, while they lead nowhere.
const RETRY: Duration = Duration::from_secs(15);

pub async fn seed_public_network(swarm: SwarmHandle, mut rounds: Rounds) {
    loop {
        let bootstrap = swarm.shared.lock().stock.bootstrap.clone();
        let nodes = relays_in(&resolve::all(&bootstrap).await);
        let has_failed = nodes.is_empty() && !bootstrap.is_empty();
        swarm.send(Command::Seed(nodes)).await;
        rounds.next(if has_failed { RETRY } else { INTERVAL }).await;
    }
}
