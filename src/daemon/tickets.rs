//! Addresses of the dashboard that work once, and only for a moment.
//!
//! Other users can read a browser's arguments, so it is never started with the lasting token.

use std::collections::VecDeque;
use std::time::Duration;

use data_encoding::HEXLOWER;
use parking_lot::Mutex;
use tokio::time::Instant;

pub const ROUTE: &str = "/open";
const LIFETIME: Duration = Duration::from_secs(60);
const MAX_TICKETS: usize = 8;

/// The hash of each, which compares in constant time, and when it was issued.
#[derive(Default)]
pub struct Tickets(Mutex<VecDeque<(blake3::Hash, Instant)>>);

impl Tickets {
    /// Turns the dashboard's lasting address into one that works once.
    pub fn issue(&self, url: &str, secret: [u8; 20]) -> String {
        let ticket = HEXLOWER.encode(&secret);
        let mut tickets = self.0.lock();
        tickets.push_front((blake3::hash(ticket.as_bytes()), Instant::now()));
        tickets.truncate(MAX_TICKETS);
        let site = url.split_once("/?").map_or(url, |(site, _)| site);
        format!("{site}{ROUTE}?{ticket}")
    }

    /// Returns whether the ticket was good.
    pub fn redeem(&self, ticket: &str) -> bool {
        let mut tickets = self.0.lock();
        let position =
            tickets.iter().position(|(hash, _)| *hash == blake3::hash(ticket.as_bytes()));
        let found = position.and_then(|position| tickets.remove(position));
        found.is_some_and(|(_, issued)| issued.elapsed() < LIFETIME)
    }
}
