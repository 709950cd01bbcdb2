//! Real swarms on loopback. Routers and stock nodes are in `scripts/netlab.sh`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::core::{SignedEnvelope, Transport as _, upgrade::Version};
use libp2p::identity::{Keypair, ed25519};
use libp2p::kad::{self, store::MemoryStore};
use libp2p::swarm::SwarmEvent;
use libp2p::{Multiaddr, StreamProtocol, Swarm, noise, tcp, yamux};
use prost::Message;
use tokio::time::timeout;

use super::addresses::is_relayed;
use super::handle::{Event, Net, Options};
use super::limit::Pacer;
use super::swarm::Shared;
use super::{Transport, wire};
use crate::format::code::Contact;
use crate::format::pb::{self, reply::Answer, request::Ask};
use crate::format::{Identity, Installation, pass};

/// Only a test that is going to fail waits this long.
const GIVE_UP: Duration = Duration::from_secs(120);

struct Node {
    net: Arc<Net>,
    keypair: ed25519::Keypair,
    /// How often its addresses have changed.
    moves: Arc<AtomicUsize>,
}

fn keypair(seed: u8) -> ed25519::Keypair {
    ed25519::SecretKey::try_from_bytes([seed; 32]).unwrap().into()
}

impl Node {
    /// It answers passes and vouchers as a holder does, and nothing else.
    async fn start(seed: u8, options: Options) -> Self {
        let (net, mut events) = Net::start(keypair(seed), options).await.unwrap();
        let node = Self { net: Arc::new(net), keypair: keypair(seed), moves: Arc::default() };
        let (net, moves) = (node.net.clone(), node.moves.clone());
        tokio::spawn(async move {
            while let Some(event) = events.recv().await {
                moves.fetch_add(matches!(event, Event::AddressesChanged).into(), Ordering::Relaxed);
                let Event::Stream(from, mut stream) = event else { continue };
                let net = net.clone();
                tokio::spawn(async move {
                    let request: pb::Request = wire::receive(&mut stream, 4096).await.ok()?;
                    let answer =
                        net.grant(from, &request.ask?).then_some(Answer::Done(pb::Nothing {}));
                    wire::send(&mut stream, &pb::Reply { answer }).await.ok()
                });
            }
        });
        node
    }

    async fn daemon(seed: u8) -> Self {
        let listen = vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()];
        let relay_pacer = Some(Arc::new(Pacer::new(|| None)));
        Self::start(seed, Options { listen, relay_pacer, ..Options::default() }).await
    }

    fn contact(&self) -> Contact {
        let installation = Installation(self.keypair.public().to_bytes());
        Contact {
            installation,
            addresses: self.net.addresses(),
            pass: pass::derive(&self.keypair, 0),
        }
    }

    /// A name counts as a public address, which makes the node a candidate for a relay.
    fn public_contact(&self) -> Contact {
        let by_name =
            self.net.addresses()[0].to_string().replace("/ip4/127.0.0.1", "/dns4/localhost");
        Contact { addresses: vec![by_name.parse().unwrap()], ..self.contact() }
    }

    fn relayed_contact(&self) -> Contact {
        let addresses = self.net.addresses().into_iter().filter(is_relayed).collect();
        Contact { addresses, ..self.contact() }
    }

    async fn befriend(&self, friends: &[Contact]) {
        // A friend is known by its place in the list.
        let identities = (0..).map(|place| Identity([place; 32]));
        self.net.set_friends(identities.zip(friends.to_vec()).collect(), self.contact().pass).await;
    }

    async fn wait_until(&self, holds: impl Fn(&Shared) -> bool) {
        assert!(self.net.swarm.wait_until(GIVE_UP, holds).await);
    }

    async fn wait_for_place(&self) {
        self.wait_until(|shared| shared.own_addresses.iter().any(is_relayed)).await;
    }
}

/// Returns a relay, and a friend of it that has a place there.
async fn relay_and_friend() -> (Node, Node) {
    let (relay, friend) = (Node::daemon(1).await, Node::daemon(2).await);
    relay.befriend(&[friend.contact()]).await;
    friend.befriend(&[relay.public_contact()]).await;
    friend.wait_for_place().await;
    (relay, friend)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hundred_callers_do_not_cost_a_node_its_place() {
    let (_relay, friend) = relay_and_friend().await;
    let contact = friend.relayed_contact();
    let mut callers = Vec::new();
    let mut moves = None;
    for seed in 10..110 {
        let caller = Node::start(seed, Options::default()).await;
        caller.net.open(&contact).await.unwrap();
        moves.get_or_insert(friend.moves.load(Ordering::Relaxed));
        callers.push(caller);
    }
    assert_eq!(Some(friend.moves.load(Ordering::Relaxed)), moves);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_friend_of_a_friend_has_a_place_as_long_as_the_sponsor_is_a_friend() {
    let (relay, sponsor) = relay_and_friend().await;
    let lodger = Node::daemon(3).await;
    sponsor.befriend(&[relay.public_contact(), lodger.contact()]).await;
    lodger.befriend(&[sponsor.contact()]).await;
    lodger.net.open(&sponsor.contact()).await.unwrap();
    lodger.wait_for_place().await;
    let guest = Node::start(4, Options::default()).await;
    guest.net.open(&lodger.relayed_contact()).await.unwrap();
    let guest = guest.contact().installation;

    let new_pass = pass::derive(&sponsor.keypair, 1);
    relay.befriend(&[Contact { pass: new_pass.clone(), ..sponsor.contact() }]).await;
    let admits = |pass| relay.net.grant(guest, &Ask::Pass(pass));
    assert!(!admits(sponsor.contact().pass));
    assert!(admits(new_pass) && admits(lodger.contact().pass));

    relay.befriend(&[]).await;
    lodger.wait_until(|shared| shared.places.is_empty()).await;
    assert_eq!(relay.net.route(guest), None);
    assert!(!admits(lodger.contact().pass));
}

/// libp2p's own record, which it will make only with the present time as its sequence.
#[derive(Message)]
struct PeerRecord {
    #[prost(bytes, tag = "1")]
    peer: Vec<u8>,
    #[prost(uint64, tag = "2")]
    sequence: u64,
    #[prost(message, repeated, tag = "3")]
    addresses: Vec<Vec<u8>>,
}

fn record(keypair: &Keypair, sequence: u64, address: &Multiaddr) -> kad::Record {
    let peer = keypair.public().to_peer_id().to_bytes();
    let payload = PeerRecord { peer: peer.clone(), sequence, addresses: vec![address.to_vec()] };
    let (domain, kind) = ("libp2p-routing-state".into(), b"/libp2p/routing-state-record".into());
    let signed = SignedEnvelope::new(keypair, domain, kind, payload.encode_to_vec()).unwrap();
    let expires = Some(Instant::now() + Duration::from_secs(600));
    kad::Record { expires, ..kad::Record::new(peer, signed.into_protobuf_encoding()) }
}

/// A bare Kademlia client that knows one node.
async fn kademlia_client(keypair: &Keypair, of: &Contact) -> Swarm<kad::Behaviour<MemoryStore>> {
    let me = keypair.public().to_peer_id();
    let transport = tcp::tokio::Transport::default()
        .upgrade(Version::V1)
        .authenticate(noise::Config::new(keypair).unwrap())
        .multiplex(yamux::Config::default());
    let config = kad::Config::new(StreamProtocol::new("/p2pbackup/kad/1"));
    let mut kad = kad::Behaviour::with_config(me, MemoryStore::new(me), config);
    kad.add_address(&of.installation.peer_id().unwrap(), of.addresses[0].clone());
    Swarm::new(transport.boxed(), kad, me, libp2p::swarm::Config::with_tokio_executor())
}

async fn first_result(
    swarm: &mut Swarm<kad::Behaviour<MemoryStore>>,
    query: kad::QueryId,
) -> kad::QueryResult {
    loop {
        if let SwarmEvent::Behaviour(kad::Event::OutboundQueryProgressed { id, result, .. }) =
            timeout(GIVE_UP, swarm.select_next_some()).await.unwrap()
            && id == query
        {
            return result;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_record_from_a_clock_that_went_back_is_used_and_kept_for_a_month() {
    let node = Node::daemon(1).await;
    let mover = Keypair::from(keypair(2));
    let peer = mover.public().to_peer_id();
    node.befriend(&[Contact { installation: Installation::of(peer).unwrap(), ..<_>::default() }])
        .await;
    let mut client = kademlia_client(&mover, &node.contact()).await;
    for (sequence, port) in [(2_000_000_000, 1), (1_000_000_000, 2)] {
        let address: Multiaddr = format!("/ip4/127.0.0.1/tcp/{port}").parse().unwrap();
        let to = node.contact().installation.peer_id().into_iter();
        let record = record(&mover, sequence, &address);
        let query = client.behaviour_mut().put_record_to(record, to, kad::Quorum::One);
        first_result(&mut client, query).await;
        node.wait_until(|shared| shared.learnt_addresses(peer) == [address.clone()]).await;
    }
    let query = client.behaviour_mut().get_record(peer.to_bytes().into());
    let kad::QueryResult::GetRecord(Ok(kad::GetRecordOk::FoundRecord(found))) =
        first_result(&mut client, query).await
    else {
        panic!("the record was not kept");
    };
    assert!(found.record.expires > Some(Instant::now() + Duration::from_secs(29 * 86_400)));
}
