//! Access control for requests from the network, and the requests that grant access: pairing and
//! the exchange of group rosters.
//!
//! Invariants:
//! - Every request is authorised on its own, by the certificate that comes with it.
//! - Only a friend, or a guardian whom that friend has named, reaches the request handler.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::admission::{Admission, AdmissionLimits, Ticket};
use super::caller::Caller;
use super::handler::RequestHandler;
use super::households;
use super::reply::{DONE, Failure, finish_request, refuse, reply};
use crate::format::code::Contact;
use crate::format::pb::{self, RefusalCode, reply::Answer, request::Ask};
use crate::format::record::Record;
use crate::format::signed::{Certificate, is_plausible_generation};
use crate::format::{Identity, Installation};
use crate::net::{Stream, Transport, limit::Limits, wire};
use crate::policy::Slot;
use crate::store::fragment_store::FragmentStore;
use crate::store::friends::Friend;
use crate::store::home::Home;
use crate::store::owner_store::OwnerStore;

/// A stranger's request must be this small and arrive this soon, so that strangers can tie up
/// little memory. Every request that a stranger has reason to make fits.
const STRANGER_MAX_FRAME: usize = 16 << 10;
const STRANGER_TIMEOUT: Duration = Duration::from_secs(10);
/// Strangers are counted apart from known peers, so that they cannot crowd friends out.
const STRANGER_LIMITS: AdmissionLimits = AdmissionLimits { per_peer: 4, total: 128 };
const KNOWN_PEER_LIMITS: AdmissionLimits = AdmissionLimits { per_peer: 16, total: 96 };
/// The certificate cache is emptied when it reaches this size.
const MAX_CACHED_CERTIFICATES: usize = 2048;

/// This node in its role of storing friends' backups.
pub struct Holder {
    pub(super) home: Arc<Home>,
    pub handler: Arc<RequestHandler>,
    transport: Arc<dyn Transport>,
    /// Called when a friend pairs, or says hello from an installation that may write.
    heard_from: Box<dyn Fn(Slot) + Send + Sync>,
    /// The certificates of installations that have been let in. It saves a signature check, and
    /// lets a guardian or a friend's new installation count as a known peer.
    certificate_cache: Mutex<BTreeMap<Installation, CachedCertificate>>,
    /// Counted by identity, since one identity can certify any number of installations.
    known_peer_requests: Arc<Admission<Identity>>,
    stranger_requests: Arc<Admission<Installation>>,
}

struct CachedCertificate {
    signed: pb::Signed,
    certificate: Certificate,
}

/// The sender of a request, authenticated but not yet authorised.
struct Sender {
    certificate: Certificate,
    signed: pb::Signed,
    /// The certificate was found in the cache.
    is_cached: bool,
}

/// Counts one request against the limits for its kind of peer, until it is dropped.
enum RequestTicket {
    KnownPeer { _ticket: Ticket<Identity> },
    Stranger { _ticket: Ticket<Installation> },
}

impl Holder {
    pub fn new(
        home: Arc<Home>,
        store: FragmentStore,
        transport: Arc<dyn Transport>,
        limits: Arc<Limits>,
        heard_from: impl Fn(Slot) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let handler = RequestHandler::for_friends(home.clone(), store, limits);
        Arc::new(Self {
            home,
            handler,
            transport,
            heard_from: Box::new(heard_from),
            certificate_cache: Mutex::default(),
            known_peer_requests: Admission::new(KNOWN_PEER_LIMITS),
            stranger_requests: Admission::new(STRANGER_LIMITS),
        })
    }

    /// Returns a future that serves the stream, or `None` if too many requests are in progress.
    pub fn accept(
        self: &Arc<Self>,
        from: Installation,
        mut stream: Stream,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let ticket = self.admit(from)?;
        let holder = self.clone();
        Some(async move {
            let (max_frame, timeout) = match &ticket {
                RequestTicket::KnownPeer { .. } => (wire::MAX_FRAME, 10 * wire::STALL),
                RequestTicket::Stranger { .. } => (STRANGER_MAX_FRAME, STRANGER_TIMEOUT),
            };
            let receive = wire::receive(&mut stream, max_frame);
            if let Ok(Ok(request)) = tokio::time::timeout(timeout, receive).await {
                let outcome = holder.serve(from, request, &mut stream).await;
                finish_request(&mut stream, outcome).await;
            }
            // The request counts as in progress until here.
            drop(ticket);
        })
    }

    fn admit(&self, from: Installation) -> Option<RequestTicket> {
        Some(match self.known_identity(from) {
            Some(identity) => {
                RequestTicket::KnownPeer { _ticket: self.known_peer_requests.admit(identity)? }
            }
            None => RequestTicket::Stranger { _ticket: self.stranger_requests.admit(from)? },
        })
    }

    /// The identity behind an installation, if it has been let in before or is a friend's.
    fn known_identity(&self, from: Installation) -> Option<Identity> {
        if let Some(cached) = self.certificate_cache.lock().get(&from) {
            return Some(cached.certificate.identity);
        }
        self.home.friends.get().with_installation(from).map(|friend| friend.identity)
    }

    /// Serves one request. Passes, rosters, pairing and enrolment are open to strangers, and are
    /// handled here. The rest goes to the request handler once it is authorised.
    async fn serve(
        &self,
        from: Installation,
        request: pb::Request,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        // These concern installations and relays alone, and come without a certificate.
        if let Some(ask @ (Ask::Pass(_) | Ask::Lodge(_) | Ask::Introduction(_))) = &request.ask {
            if !self.transport.grant(from, ask) {
                return refuse_stranger();
            }
            return reply(stream, DONE).await;
        }
        let sender = self.authenticate(from, request.certificate.unwrap_or_default())?;
        let Some(ask) = request.ask else {
            return refuse(RefusalCode::Unsupported, "its p2pbackup is too old for this request");
        };
        if let Ask::Roster(roster) = ask {
            let answer = self.exchange_rosters(sender.certificate.identity, roster).await?;
            return reply(stream, Answer::Roster(answer)).await;
        }
        if let Ask::Enrol(enrol) = ask {
            (self.heard_from)(households::enrol(&self.home, sender.certificate, enrol).await?);
            return reply(stream, DONE).await;
        }
        if let Ask::Join(join) = &ask {
            self.pair(sender.certificate, join.clone()).await?;
        }
        let owner = if request.owner.is_empty() {
            sender.certificate.identity
        } else {
            Identity::parse(&request.owner)?
        };
        let caller = self.authorize(sender, owner, &ask).await?;
        if let Ask::Join(_) = ask {
            let quota = self.handler.real_offer(&caller).await;
            let account = pb::Account { quota, ..caller.account };
            return reply(stream, Answer::Account(account)).await;
        }
        // Friends then take us for asleep, which is what we are worth to them.
        if self.home.spares_connection() {
            return refuse(RefusalCode::Busy, "it is on a metered connection");
        }
        let answer = match &ask {
            Ask::Locate(locate) => self.locate(&caller, locate).await?,
            Ask::Household(_) => households::list(&self.home, &caller)?,
            Ask::SiblingRecord(sibling) => {
                households::record(&self.home, &self.handler, &caller, sibling).await?
            }
            _ => return self.handler.dispatch(caller, ask, stream).await,
        };
        reply(stream, answer).await
    }

    /// Checks that the certificate is valid and belongs to the installation that sent it.
    fn authenticate(&self, from: Installation, signed: pb::Signed) -> Result<Sender, Failure> {
        let cached = match self.certificate_cache.lock().get(&from) {
            Some(cached) if cached.signed == signed => Some(cached.certificate),
            _ => None,
        };
        let certificate = match cached {
            Some(certificate) => certificate,
            None => Certificate::open(&signed, from)?,
        };
        if !is_plausible_generation(certificate.generation, self.home.env.now()) {
            let detail = "this installation's generation is out of range";
            return refuse(RefusalCode::Forbidden, detail);
        }
        Ok(Sender { certificate, signed, is_cached: cached.is_some() })
    }

    /// Checks that `owner` is a friend, and that the sender is that friend or its guardian.
    async fn authorize(
        &self,
        sender: Sender,
        owner: Identity,
        ask: &Ask,
    ) -> Result<Caller, Failure> {
        let Sender { certificate, signed, is_cached } = sender;
        let friend_list = self.home.friends.get();
        let friend = match friend_list.with_identity(owner) {
            Some(friend) if friend.kind().stores_data_here() => friend,
            _ => return refuse_stranger(),
        };
        let is_owner = certificate.identity == owner;
        if !is_owner && !self.is_guardian(owner, certificate.identity, ask).await? {
            return refuse_stranger();
        }
        if !is_cached {
            self.cache_certificate(certificate, &signed);
        }
        // Generation 0 is a read-only installation, which must not replace the friend's contact.
        if let Ask::Hello(hello) = ask
            && is_owner
            && certificate.generation > 0
        {
            self.note_hello(friend, certificate, hello).await;
        }
        let mut quota = households::share_of_quota(&self.handler, &friend_list, friend).await;
        let mut account = self.account_of(friend);
        if friend_list.hosting_stopped.is_some() {
            quota = 0;
            // The deadline has the friend move its data. It never comes, as nothing is dropped.
            let (used, deleted) = self.handler.fragment_usage(owner).await?;
            let grace = self.home.settings().grace_period.as_secs().max(1);
            account.evict_in = account.evict_in.or((used > deleted).then_some(grace));
        }
        Ok(Caller { certificate, signed_certificate: signed, owner, quota, account })
    }

    pub(super) fn cached_certificate(&self, installation: Installation) -> Option<pb::Signed> {
        self.certificate_cache.lock().get(&installation).map(|cached| cached.signed.clone())
    }

    fn cache_certificate(&self, certificate: Certificate, signed: &pb::Signed) {
        let mut cache = self.certificate_cache.lock();
        if cache.len() >= MAX_CACHED_CERTIFICATES {
            cache.clear();
        }
        let cached = CachedCertificate { signed: signed.clone(), certificate };
        cache.insert(certificate.installation, cached);
    }

    /// Saves a friend's new addresses, and reports that it is online.
    async fn note_hello(&self, friend: &Friend, certificate: Certificate, hello: &pb::Hello) {
        let contact = hello.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default();
        if friend.contact != contact {
            // A failure to save is ignored: a full disk here must not stop a friend's restore.
            let _ = self
                .home
                .edit_friends(move |friend_list| friend_list.update_contact(&certificate, contact))
                .await;
        }
        (self.heard_from)(friend.slot);
    }

    /// The fields of a friend's account that do not come from its stored data.
    fn account_of(&self, friend: &Friend) -> pb::Account {
        let seconds_until = |at: f64| (at - self.home.steady.now()).max(0.0).ceil() as u64;
        pb::Account {
            certificate: Some(self.home.me.certificate.clone()),
            name: self.home.me.name.clone(),
            contact: Some(self.home.contact(self.transport.addresses()).to_pb()),
            time: self.home.env.now(),
            evict_in: friend.evict_at.map(seconds_until),
            ..pb::Account::default()
        }
    }

    /// Redeems an invite, which makes the sender a friend.
    async fn pair(&self, certificate: Certificate, join: pb::Join) -> Result<(), Failure> {
        if certificate.identity == self.home.me.keys.identity() || certificate.generation == 0 {
            return refuse(RefusalCode::BadInvite, "this invite is your own; give it to a friend");
        }
        let claimed_contact = join.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default();
        let friend = Friend {
            identity: certificate.identity,
            name: join.name,
            contact: Contact { installation: certificate.installation, ..claimed_contact },
            generation: certificate.generation,
            ..Friend::default()
        };
        let now = self.home.env.now();
        let slot = self
            .home
            .edit_friends(move |friend_list| friend_list.redeem(&join.secret, friend, now))
            .await?
            .map_err(|error| Failure::Refuse(RefusalCode::BadInvite, error.to_string()))?;
        tracing::info!("paired with {}", self.home.friends.get().name_of(slot));
        (self.heard_from)(slot);
        Ok(())
    }

    /// Merges the roster that a group member sent, and returns what that member lacks.
    async fn exchange_rosters(
        &self,
        sender: Identity,
        theirs: pb::Roster,
    ) -> Result<pb::Roster, Failure> {
        let founder = Identity::parse(&theirs.founder)?;
        let me = self.home.me.keys.identity();
        if self.home.groups.get().of(founder).is_some_and(|group| group.cannot_admit(sender, me)) {
            return refuse(
                RefusalCode::BadInvite,
                "it is no longer in the group, and the code may be retired; ask the founder",
            );
        }
        let home = self.home.clone();
        let theirs =
            self.home.env.work(move || home.merge_roster(&theirs).map(|()| theirs)).await?;
        let groups = self.home.groups.get();
        match groups.of(founder).and_then(|group| group.answer_roster(sender, &theirs)) {
            Some(answer) => Ok(answer),
            None => refuse(
                RefusalCode::BadInvite,
                "this group's code has been retired, or the group is full; ask its founder",
            ),
        }
    }

    /// Whether the owner's newest recovery record names `guardian`. A record that comes with the
    /// request counts too, so that a new guardian can deliver the record that appoints it.
    async fn is_guardian(
        &self,
        owner: Identity,
        guardian: Identity,
        ask: &Ask,
    ) -> Result<bool, Failure> {
        let stored = self.handler.with_owner_store(owner, OwnerStore::newest_record).await?;
        let in_request = match ask {
            Ask::PutRecord(signed) => Record::open(signed.clone(), owner).ok().map(Arc::new),
            _ => None,
        };
        let newest = stored.into_iter().chain(in_request).max_by_key(|record| record.order());
        Ok(newest.is_some_and(|record| record.names_guardian(guardian)))
    }
}

/// The refusal is the same whether or not the owner in question is known here, so a stranger
/// cannot find out who this node's friends are.
fn refuse_stranger<T>() -> Result<T, Failure> {
    refuse(RefusalCode::Stranger, "it does not know you")
}
