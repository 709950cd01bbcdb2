//! Who may ask. Every request is authorised on its own, by the certificate that comes with it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::admission::Admission;
use super::handler::{DONE, RequestHandler, conclude, reply};
use super::{Caller, Failure, refuse};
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

/// All that a stranger has to say fits in this, and takes no longer.
const STRANGER_FRAME: usize = 16 << 10;
const STRANGER_PATIENCE: Duration = Duration::from_secs(10);
const MAX_REMEMBERED: usize = 2048;

pub struct Holder {
    pub(super) home: Arc<Home>,
    pub handler: Arc<RequestHandler>,
    transport: Arc<dyn Transport>,
    /// Told whenever a friend's live installation says hello or pairs.
    heard_from: Box<dyn Fn(Slot) + Send + Sync>,
    /// Installations whose certificates were good and let them in.
    remembered: Mutex<BTreeMap<Installation, (pb::Signed, Certificate)>>,
    /// By identity, since one identity can certify any number of installations.
    known_requests: Arc<Admission<Identity>>,
    unknown_requests: Arc<Admission<Installation>>,
}

impl Holder {
    pub fn new(
        home: Arc<Home>,
        store: FragmentStore,
        transport: Arc<dyn Transport>,
        limits: Arc<Limits>,
        heard_from: impl Fn(Slot) + Send + Sync + 'static,
    ) -> Arc<Self> {
        let handler = RequestHandler::new(home.env.clone(), store, limits, Some(home.clone()));
        let (known_requests, unknown_requests) = (Admission::new(16, 96), Admission::new(4, 128));
        Arc::new(Self {
            home,
            handler,
            transport,
            heard_from: Box::new(heard_from),
            remembered: Mutex::default(),
            known_requests,
            unknown_requests,
        })
    }

    /// The work of serving a stream, or `None` if the peer has enough in progress already.
    pub fn accept(
        self: &Arc<Self>,
        from: Installation,
        mut stream: Stream,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let remembered =
            self.remembered.lock().get(&from).map(|(_, certificate)| certificate.identity);
        let known = remembered.or_else(|| {
            self.home.friends.get().with_installation(from).map(|friend| friend.identity)
        });
        let tickets = match known {
            Some(identity) => (Some(self.known_requests.admit(identity)?), None),
            None => (None, Some(self.unknown_requests.admit(from)?)),
        };
        let holder = self.clone();
        Some(async move {
            let (limit, patience) = if known.is_some() {
                (wire::MAX_FRAME, 10 * wire::STALL)
            } else {
                (STRANGER_FRAME, STRANGER_PATIENCE)
            };
            if let Ok(Ok(request)) =
                tokio::time::timeout(patience, wire::receive(&mut stream, limit)).await
            {
                let outcome = holder.serve(from, request, &mut stream).await;
                conclude(&mut stream, outcome).await;
            }
            drop(tickets);
        })
    }

    async fn serve(
        &self,
        from: Installation,
        request: pb::Request,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        if let Some(Ask::Pass(pass)) = &request.ask {
            return if self.transport.admit(from, pass) {
                reply(stream, DONE).await
            } else {
                stranger()
            };
        }
        let signed = request.certificate.unwrap_or_default();
        let remembered = self
            .remembered
            .lock()
            .get(&from)
            .filter(|(known, _)| *known == signed)
            .map(|(_, certificate)| *certificate);
        let certificate = remembered.map_or_else(|| Certificate::open(&signed, from), Ok)?;
        if !is_plausible_generation(certificate.generation, self.home.env.now()) {
            return refuse(
                RefusalCode::Forbidden,
                "this installation's generation is out of range",
            );
        }
        let Some(ask) = request.ask else {
            return refuse(RefusalCode::Unsupported, "its p2pbackup is too old for this request");
        };
        if let Ask::Roster(roster) = ask {
            return reply(stream, Answer::Roster(self.swap_rosters(certificate, roster).await?))
                .await;
        }
        if let Ask::Join(join) = &ask {
            self.pair(certificate, join.clone()).await?;
        }
        let owner = if request.owner.is_empty() {
            certificate.identity
        } else {
            Identity::parse(&request.owner)?
        };
        let book = self.home.friends.get();
        let Some(friend) = book.with_identity(owner).filter(|friend| friend.disk.is_none()) else {
            return stranger();
        };
        if owner != certificate.identity
            && !self.is_guardian(owner, certificate.identity, &ask).await?
        {
            return stranger();
        }
        if remembered.is_none() {
            let mut all = self.remembered.lock();
            if all.len() >= MAX_REMEMBERED {
                all.clear();
            }
            all.insert(from, (signed.clone(), certificate));
        }
        if let Ask::Hello(hello) = &ask
            && owner == certificate.identity
            && certificate.generation > 0
        {
            let contact = hello.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default();
            if friend.contact != contact {
                // A full disk must not keep a friend from its restore.
                let _ = self
                    .home
                    .edit_friends(move |book| book.update_contact(&certificate, contact))
                    .await;
            }
            (self.heard_from)(friend.slot);
        }
        let caller = Caller {
            certificate,
            signed,
            owner,
            quota: friend.offered,
            account: self.account_of(friend),
        };
        match ask {
            Ask::Join(_) => {
                reply(
                    stream,
                    Answer::Account(pb::Account { quota: friend.offered, ..caller.account }),
                )
                .await
            }
            ask => self.handler.answer(caller, ask, stream).await,
        }
    }

    fn account_of(&self, friend: &Friend) -> pb::Account {
        pb::Account {
            certificate: Some(self.home.me.certificate.clone()),
            name: self.home.me.name.clone(),
            contact: Some(self.home.me.contact(self.transport.addresses()).to_pb()),
            time: self.home.env.now(),
            evict_in: friend
                .evict_at
                .map(|at| (at - self.home.steady.now()).max(0.0).ceil() as u64),
            ..pb::Account::default()
        }
    }

    async fn pair(&self, certificate: Certificate, join: pb::Join) -> Result<(), Failure> {
        if certificate.identity == self.home.me.keys.identity() || certificate.generation == 0 {
            return refuse(RefusalCode::BadInvite, "this invite is your own; give it to a friend");
        }
        let contact = Contact {
            installation: certificate.installation,
            ..join.contact.as_ref().and_then(Contact::from_pb).unwrap_or_default()
        };
        let friend = Friend {
            identity: certificate.identity,
            name: join.name,
            contact,
            generation: certificate.generation,
            ..Friend::default()
        };
        let now = self.home.env.now();
        let paired =
            self.home.edit_friends(move |book| book.redeem(&join.secret, friend, now)).await?;
        let slot =
            paired.map_err(|error| Failure::Refuse(RefusalCode::BadInvite, error.to_string()))?;
        tracing::info!("paired with {}", self.home.friends.get().name_of(slot));
        (self.heard_from)(slot);
        Ok(())
    }

    /// Takes what a member tells of its group, and answers with what it lacks.
    async fn swap_rosters(
        &self,
        caller: Certificate,
        theirs: pb::Roster,
    ) -> Result<pb::Roster, Failure> {
        let (home, founder) = (self.home.clone(), Identity::parse(&theirs.founder)?);
        let theirs = self.home.env.work(move || home.take_roster(&theirs).map(|()| theirs)).await?;
        let groups = self.home.groups.get();
        let answer = groups.of(founder).and_then(|group| group.answer(caller.identity, &theirs));
        answer.map_or_else(
            || {
                refuse(
                    RefusalCode::BadInvite,
                    "this group's code has been retired; ask its founder for a new one",
                )
            },
            Ok,
        )
    }

    /// The owner's newest record names its guardians. A guardian may bring a newer one with it.
    async fn is_guardian(
        &self,
        owner: Identity,
        guardian: Identity,
        ask: &Ask,
    ) -> Result<bool, Failure> {
        let held = self.handler.on_shelf(owner, |shelf| Ok(shelf.newest_record()?)).await?;
        let brought = match ask {
            Ask::PutRecord(signed) => Record::open(signed.clone(), owner).ok().map(Arc::new),
            _ => None,
        };
        Ok(held
            .into_iter()
            .chain(brought)
            .max_by_key(|record| record.order())
            .is_some_and(|record| record.names_guardian(guardian)))
    }
}

/// The same whether or not the owner asked about is known here.
fn stranger() -> Result<(), Failure> {
    refuse(RefusalCode::Stranger, "it does not know you")
}
