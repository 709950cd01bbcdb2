//! Has friends on the Internet dial us back (AutoNAT), to learn whether anyone can reach us.
//!
//! Only one address is offered, so that a request stays short and ends in time even at a router
//! that drops packets. It is a TCP one, because a router may let UDP in from a friend alone.

use std::collections::BTreeMap;
use std::time::Duration;

use libp2p::autonat::{self, OutboundProbeError, OutboundProbeEvent, ResponseError};
use libp2p::{Multiaddr, PeerId};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::host::Host;
use crate::net::addresses::{is_ipv4, without_peer};

/// How often the test is repeated after a success.
const AFTER_SUCCESS: Duration = Duration::from_secs(120);
/// Otherwise the pause doubles between these two. Soon after a change, a failure may only mean that
/// the router is rebooting, or that the friend has dialled our old address.
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LAST_RETRY: Duration = Duration::from_secs(600);
/// A result is forgotten if no friend has been able to repeat the test for this long.
const RESULT_LIFETIME: Duration = Duration::from_secs(3600);
/// A request that breaks off after this long was waiting for a dial that got no answer.
const UNANSWERED_DIAL: Duration = Duration::from_secs(15);
const MAX_WAITING: usize = 16;

struct Test {
    tester: PeerId,
    /// When the request was sent, once it has been.
    sent: Option<Instant>,
    /// Something has changed since, so its result says nothing of the present.
    is_void: bool,
}

pub struct DialBack {
    /// The connected friends who can test, each with its address, and when it was last asked.
    testers: BTreeMap<PeerId, (Multiaddr, Option<Instant>)>,
    test: Option<Test>,
    next_test: Instant,
    retry: Duration,
    /// Where we were reached, if at all, and when that was tried.
    result: Option<(Option<Multiaddr>, Instant)>,
    waiting: Vec<oneshot::Sender<Option<Multiaddr>>>,
}

impl DialBack {
    pub fn new() -> Self {
        Self {
            testers: BTreeMap::new(),
            test: None,
            next_test: Instant::now(),
            retry: FIRST_RETRY,
            result: None,
            waiting: Vec::new(),
        }
    }

    pub fn confirmed(&self) -> Option<&Multiaddr> {
        self.result.as_ref()?.0.as_ref()
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.result, Some((None, _)))
    }

    pub fn add_tester(&mut self, peer: PeerId, address: Multiaddr) {
        self.testers.entry(peer).or_insert((address, None));
    }

    pub fn remove_tester(&mut self, host: &mut Host, peer: PeerId) {
        self.testers.remove(&peer);
        if self.test.take_if(|test| test.tester == peer && test.sent.is_none()).is_some()
            && let Some(autonat) = host.swarm.behaviour_mut().autonat.as_mut()
        {
            autonat.inner.remove_server(&peer);
        }
        if self.testers.is_empty() {
            self.waiting.clear();
        }
    }

    /// Tests again as soon as can be. The last result stands until then.
    pub fn repeat(&mut self) {
        self.retry = FIRST_RETRY;
        self.next_test = Instant::now();
        if let Some(test) = &mut self.test {
            test.is_void = test.sent.is_some();
        }
    }

    /// The same, for when the last result is known to be out of date.
    pub fn forget(&mut self) {
        self.result = None;
        self.repeat();
    }

    /// `reply` gets the next result, and is dropped if nobody can test.
    pub fn test_now(&mut self, reply: oneshot::Sender<Option<Multiaddr>>) {
        self.waiting.retain(|reply| !reply.is_closed());
        if !self.testers.is_empty() && self.waiting.len() < MAX_WAITING {
            self.waiting.push(reply);
            self.next_test = Instant::now();
        }
    }

    /// Starts a test of `address` if one is due. The friend puts our outer IP address into it.
    pub fn test_if_due(&mut self, host: &mut Host, address: Multiaddr) {
        self.result.take_if(|(_, at)| at.elapsed() > RESULT_LIFETIME);
        let Some(autonat) = host.swarm.behaviour_mut().autonat.as_mut() else { return };
        autonat.set_addresses(vec![address]);
        if self.test.is_some() || Instant::now() < self.next_test {
            return;
        }
        let best = self.testers.iter_mut().min_by_key(|(_, (at, asked))| (!is_ipv4(at), *asked));
        let Some((tester, (_, asked))) = best else { return };
        *asked = Some(Instant::now());
        autonat.inner.add_server(*tester, None);
        self.test = Some(Test { tester: *tester, sent: None, is_void: false });
    }

    pub fn on_event(&mut self, host: &mut Host, event: autonat::Event) {
        let autonat::Event::OutboundProbe(event) = event else { return };
        let Some(test) = &mut self.test else { return };
        let result = match event {
            OutboundProbeEvent::Request { peer, .. } => {
                test.sent = Some(Instant::now());
                if let Some(autonat) = host.swarm.behaviour_mut().autonat.as_mut() {
                    autonat.inner.remove_server(&peer);
                }
                return;
            }
            OutboundProbeEvent::Response { address, .. } => Some(Some(without_peer(address))),
            OutboundProbeEvent::Error { peer: None, .. } => return,
            OutboundProbeEvent::Error { error, .. } => {
                let is_late = test.sent.is_some_and(|at| at.elapsed() >= UNANSWERED_DIAL);
                let has_failed =
                    matches!(error, OutboundProbeError::Response(ResponseError::DialError));
                (has_failed || is_late).then_some(None)
            }
        };
        if self.test.take().is_some_and(|test| test.is_void) {
            return;
        }
        let has_succeeded = matches!(result, Some(Some(_)));
        self.next_test = Instant::now() + if has_succeeded { AFTER_SUCCESS } else { self.retry };
        self.retry = if has_succeeded { FIRST_RETRY } else { LAST_RETRY.min(2 * self.retry) };
        let Some(reached_at) = result else {
            self.waiting.clear();
            return;
        };
        tracing::debug!("a friend that dialled us back has reached {reached_at:?}");
        for reply in self.waiting.drain(..) {
            let _ = reply.send(reached_at.clone());
        }
        self.result = Some((reached_at, Instant::now()));
    }
}
