//! The entry points for `cargo fuzz`. They feed arbitrary bytes to the parsers of input from a
//! peer, a disk or a person. A parser may return anything but must not panic, so results are
//! discarded.
//!
//! Where a signature or a cipher stands before a parser, the input is signed or sealed first so
//! that it gets through. A friend, or someone who stole the phrase, could do the same.

use std::sync::LazyLock;

use futures::FutureExt;
use prost::Message;

use crate::format::code::{Contact, Invite, parse_addresses};
use crate::format::fragment::{Fragment, FragmentKey, Header, Key};
use crate::format::history::History;
use crate::format::keys::Keys;
use crate::format::phrase::Phrase;
use crate::format::record::{Record, RecordKey};
use crate::format::signed::{Certificate, Signable, issue_grant, open_grant};
use crate::format::tree::EntryReader;
use crate::format::{Identity, chunk, encoding, erasure, escape, pack, pb, proof};
use crate::net::wire;
use crate::owner::local::recipe::Recipe;
use crate::store::friends::FriendList;
use crate::store::groups::{Group, Groups};
use crate::store::{folders::Folders, saved, settings::Settings, stats::PeerStats, units};

static KEYS: LazyLock<Keys> = LazyLock::new(|| Keys::new(&Phrase::from_secret([1; 32])));
static MEMBER: LazyLock<Keys> = LazyLock::new(|| Keys::new(&Phrase::from_secret([2; 32])));

/// Fuzzes the requests and replies that arrive from the network.
pub fn wire(bytes: &[u8]) {
    // Receiving a frame sets a timeout, which needs a runtime to have been entered.
    static RUNTIME: LazyLock<std::io::Result<tokio::runtime::Runtime>> =
        LazyLock::new(|| tokio::runtime::Builder::new_current_thread().enable_time().build());
    let _runtime_guard = RUNTIME.as_ref().map(tokio::runtime::Runtime::enter);
    let mut stream = bytes;
    let _ = wire::receive::<pb::Request>(&mut stream, wire::MAX_FRAME).now_or_never();
    let _ = pb::Request::decode(bytes);
    let _ = FragmentKey::split(bytes);
    let _ = RecordKey::split(bytes);
    match pb::Reply::decode(bytes).ok().and_then(|reply| reply.answer) {
        Some(pb::reply::Answer::Account(account)) => {
            let contact = account.contact.unwrap_or_default();
            for address in parse_addresses(&contact.addresses) {
                let _ = address.to_string();
            }
        }
        Some(pb::reply::Answer::Proof(reply)) => {
            // The row is given one 16 KiB leaf for each sibling hash, so that some proofs pass the
            // length checks and reach the hashing.
            let row_length = 16_384 * (reply.siblings.len() / 32) + reply.leaf.len();
            let leaf = bytes.len() as u32;
            let _ = proof::verify(&[0; 32], row_length, leaf, &reply.leaf, &reply.siblings);
        }
        _ => {}
    }
}

/// Fuzzes signed messages. The first byte chooses the kind of message.
pub fn signed(bytes: &[u8]) {
    let Some((kind, bytes)) = bytes.split_first() else { return };
    let me = KEYS.identity();
    match kind % 6 {
        0 => signed_certificate(bytes, me),
        1 => signed_fragment_header(bytes, me),
        2 => signed_record(bytes, me),
        3 => signed_brief(bytes, me),
        4 => signed_roster(bytes, me),
        _ => {
            let _ = Fragment::from_file(bytes.to_vec().into(), me);
            let _ = Record::from_file(bytes, me);
        }
    }
}

fn signed_certificate(bytes: &[u8], me: Identity) {
    let Ok(mut certificate) = pb::Certificate::decode(bytes) else { return };
    certificate.identity = me.to_vec();
    let signed = certificate.sign(&KEYS);
    let _ = Certificate::read(&signed);
    let _ = open_grant(&signed, me);
}

fn signed_fragment_header(bytes: &[u8], me: Identity) {
    let Ok(mut body) = pb::FragmentHeader::decode(bytes) else { return };
    body.owner = me.to_vec();
    if let Ok(header) = Header::open(body.sign(&KEYS), me) {
        let _ = header.length();
        let _ = header.prefix();
    }
}

fn signed_record(bytes: &[u8], me: Identity) {
    let Ok(mut head) = pb::Record::decode(bytes) else { return };
    head.owner = me.to_vec();
    if let Ok(record) = Record::open(head.sign(&KEYS), me) {
        let _ = record.body(&KEYS);
        let history = History::of(&record);
        assert!(history.covers(record.key));
        let _ = history.parents(|writer| writer);
    }
}

fn signed_brief(bytes: &[u8], me: Identity) {
    let _ = pb::Brief::open(bytes, me, me);
    let Ok(mut brief) = pb::Brief::decode(bytes) else { return };
    brief.grant = Some(issue_grant(&KEYS, me));
    if let Ok(brief) = pb::Brief::open(&brief.sign(&KEYS).encode_to_vec(), me, me) {
        let _ = brief.each_pack().count();
    }
}

/// Takes the bytes as a group's roster, and signs its charter and its cards.
fn signed_roster(bytes: &[u8], me: Identity) {
    let Ok(mut roster) = pb::Roster::decode(bytes) else { return };
    if let Some(signed) = &mut roster.charter
        && let Ok(charter) = pb::Charter::decode(&signed.body[..])
    {
        *signed = pb::Charter { founder: me.to_vec(), ..charter }.sign(&KEYS);
    }
    for signed in &mut roster.cards {
        let Ok(card) = pb::Card::decode(&signed.body[..]) else { continue };
        let identity = MEMBER.identity().to_vec();
        *signed = pb::Card { founder: me.to_vec(), identity, ..card }.sign(&MEMBER);
    }
    let mut group = Group { founder: me, ..Group::default() };
    group.merge(&roster);
    let _ = group.members().count();
    let _ = group.roster_for(&roster.known);
    let _ = group.answer_roster(me, &roster);
}

/// Fuzzes what a restore reads: chunks, catalog packs, record bodies, directories and rows.
pub fn catalog(bytes: &[u8]) {
    let _ = chunk::open(&KEYS, &mut bytes.to_vec());
    let _ = chunk::decompress(bytes);
    let _ = pb::Snapshot::read(bytes);
    let mut catalog_head = chunk::seal_raw(&KEYS, &bytes[..bytes.len().min(8)]);
    let _ = pack::catalog_table_length(&KEYS, &mut catalog_head);
    let _ = pack::parse_catalog_table(bytes, 100);
    if let Ok(manifest) = pb::Manifest::read(bytes) {
        let _ = manifest.items();
    }
    record_body(bytes);
    directory(bytes);
    erasure_rows(bytes);
}

fn record_body(bytes: &[u8]) {
    let Ok(body) = pb::RecordBody::decode(bytes) else { return };
    let mut friends = FriendList::default();
    for entry in &body.friends {
        friends.adopt(entry, 0.0);
    }
    let mut folders = Folders::default();
    for entry in &body.folders {
        folders.adopt(entry);
    }
    let mut groups = Groups::default();
    for membership in &body.groups {
        groups.adopt(membership);
    }
}

/// Reads a directory in small pieces, so that entries cross from one piece to the next. No file
/// that is accepted may have data beyond its size.
fn directory(bytes: &[u8]) {
    let mut reader = EntryReader::default();
    for piece in bytes.chunks(61) {
        reader.feed(piece);
        while let Ok(Some(entry)) = reader.next() {
            if entry.is_file() {
                for extent in entry.extents() {
                    assert!(extent.offset + u64::from(extent.length) <= entry.size);
                }
            }
        }
    }
}

/// Takes the bytes as k, a pack's length, and then rows that each start with their number.
fn erasure_rows(bytes: &[u8]) {
    let &[k, pack_length, ref rest @ ..] = bytes else { return };
    let pack_length = usize::from(pack_length);
    let rows: Vec<_> = rest
        .chunks(1 + erasure::row_length(pack_length, k))
        .map(|row| (row[0], row[1..].to_vec().into()))
        .take(k.into())
        .collect();
    let _ = erasure::codec().decode(&rows, k, pack_length);
}

/// Fuzzes the state files in a home, and the file names in a fragment store.
pub fn home(bytes: &[u8]) {
    let _ = saved::parse::<FriendList>(bytes);
    let _ = saved::parse::<Folders>(bytes);
    let _ = saved::parse::<Groups>(bytes);
    let _ = saved::parse_binary::<Recipe>(bytes);
    if let Ok(stats) = rmp_serde::from_slice::<PeerStats>(bytes) {
        let _ = stats.uptime.week();
        let _ = stats.uptime.availability(9.0, 9.0, 0.0);
    }
    crate::owner::parse_for_fuzzing(bytes);
    let name = String::from_utf8_lossy(bytes);
    let _ = FragmentKey::from_name(&name);
    let _ = RecordKey::from_name(&name);
}

/// Fuzzes what a person types: settings, phrases, codes and quantities.
pub fn typed(bytes: &[u8]) {
    let _ = Settings::parse(bytes);
    assert!(!escape::shown(bytes).contains(escape::is_unsafe_to_print));
    let text = encoding::decode(bytes).unwrap_or_default();
    let _ = Phrase::parse(&text);
    let _ = Contact::parse(&text);
    let _ = Invite::parse(&format!("p2pbinvite1{text}"));
    let _ = units::size(&text);
    let _ = units::duration(&text);
    let _ = units::rate(&text);
}

#[test]
fn every_target_takes_noise() {
    for seed in 0..300 {
        // Smaller byte values are more often valid as protobuf tags and as text.
        let shift = seed % 4;
        let random = crate::format::seeded_bytes(seed, seed as usize);
        let noise: Vec<u8> = random.into_iter().map(|byte| byte >> shift).collect();
        for target in [wire, signed, catalog, home, typed] {
            assert!(std::panic::catch_unwind(|| target(&noise)).is_ok(), "seed {seed}");
        }
    }
}
