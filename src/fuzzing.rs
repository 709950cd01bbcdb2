//! Entry points for `cargo fuzz`: every parser of bytes from a peer, a disk or a person.
//!
//! Where a signature, a hash or a cipher guards a parser, the input is wrapped so that it passes:
//! a friend or a thief of the phrase can do the same.

use std::sync::LazyLock;

use futures::FutureExt;
use prost::Message;

use crate::format::code::{Contact, Invite, parse_addresses};
use crate::format::fragment::{Fragment, FragmentKey, Header, Key};
use crate::format::keys::Keys;
use crate::format::phrase::Phrase;
use crate::format::record::{Record, RecordKey};
use crate::format::signed::{Certificate, Signable, open_grant};
use crate::format::tree::EntryReader;
use crate::format::{chunk, encoding, erasure, escape, pack, pb, proof};
use crate::net::wire;
use crate::store::friends::FriendList;
use crate::store::{folders::Folders, saved, settings::Settings, stats::PeerStats, units};

static KEYS: LazyLock<Keys> = LazyLock::new(|| Keys::new(&Phrase::from_secret([1; 32])));

pub fn wire(bytes: &[u8]) {
    static RUNTIME: LazyLock<std::io::Result<tokio::runtime::Runtime>> =
        LazyLock::new(|| tokio::runtime::Builder::new_current_thread().enable_time().build());
    let _timers = RUNTIME.as_ref().map(tokio::runtime::Runtime::enter);
    let _ = wire::receive::<pb::Request>(&mut { bytes }, wire::MAX_FRAME).now_or_never();
    let _ = (pb::Request::decode(bytes), FragmentKey::split(bytes), RecordKey::split(bytes));
    match pb::Reply::decode(bytes).ok().and_then(|reply| reply.answer) {
        Some(pb::reply::Answer::Account(account)) => drop(
            parse_addresses(&account.contact.unwrap_or_default().addresses)
                .iter()
                .map(ToString::to_string)
                .collect::<String>(),
        ),
        Some(pb::reply::Answer::Proof(reply)) => drop(proof::verify(
            &[0; 32],
            16_384 * (reply.siblings.len() / 32) + reply.leaf.len(),
            bytes.len() as u32,
            &reply.leaf,
            &reply.siblings,
        )),
        _ => {}
    }
}

pub fn signed(bytes: &[u8]) {
    fn resigned<M: Signable>(bytes: &[u8], adopt: impl FnOnce(&mut M)) -> Option<pb::Signed> {
        let mut message = M::decode(bytes).ok()?;
        adopt(&mut message);
        Some(message.sign(&KEYS))
    }
    let (me, Some((kind, bytes))) = (KEYS.identity(), bytes.split_first()) else { return };
    match kind % 5 {
        0 => drop(
            resigned(bytes, |certificate: &mut pb::Certificate| certificate.identity = me.to_vec())
                .map(|signed| (Certificate::read(&signed), open_grant(&signed, me))),
        ),
        1 => {
            drop(resigned(bytes, |header: &mut pb::FragmentHeader| header.owner = me.to_vec()).map(
                |signed| Header::open(signed, me).map(|header| (header.length(), header.prefix())),
            ))
        }
        2 => drop(
            resigned(bytes, |record: &mut pb::Record| record.owner = me.to_vec())
                .map(|signed| Record::open(signed, me).map(|record| record.body(&KEYS))),
        ),
        3 => drop((
            pb::Brief::open(bytes, me, me),
            pb::Brief::decode(bytes).map(|brief| brief.each_pack().count()),
        )),
        _ => drop((Fragment::from_file(bytes.to_vec().into(), me), Record::from_file(bytes, me))),
    }
}

pub fn catalog(bytes: &[u8]) {
    let _ = (
        chunk::open(&KEYS, &mut bytes.to_vec()).is_ok(),
        chunk::decompress(bytes),
        pb::Snapshot::read(bytes),
    );
    let _ = pack::catalog_table_length(
        &KEYS,
        &mut chunk::seal_raw(&KEYS, &bytes[..bytes.len().min(8)]),
    );
    let _ = (
        pack::parse_catalog_table(bytes, 100),
        pb::Manifest::read(bytes).map(|manifest| manifest.items()),
    );
    if let Ok(body) = pb::RecordBody::decode(bytes) {
        let (mut book, mut folders) = (FriendList::default(), Folders::default());
        body.friends.iter().for_each(|entry| book.adopt(entry, 0.0));
        body.folders.iter().for_each(|entry| folders.adopt(entry));
    }
    let mut reader = EntryReader::default();
    for piece in bytes.chunks(61) {
        reader.feed(piece);
        while let Ok(Some(entry)) = reader.next() {
            assert!(
                !entry.is_file()
                    || entry
                        .extents()
                        .all(|extent| extent.offset + u64::from(extent.length) <= entry.size)
            );
        }
    }
    if let [k, length, rest @ ..] = bytes {
        let rows = rest
            .chunks(erasure::row_length((*length).into(), *k) + 1)
            .map(|row| (row[0], row[1..].to_vec().into()));
        let _ = erasure::codec().decode(
            &rows.take((*k).into()).collect::<Vec<_>>(),
            *k,
            (*length).into(),
        );
    }
}

pub fn home(bytes: &[u8]) {
    let _ = (
        saved::parse::<FriendList>(bytes),
        saved::parse::<Folders>(bytes),
        saved::parse_binary::<u8>(bytes),
    );
    let _ = rmp_serde::from_slice::<PeerStats>(bytes)
        .map(|stats| (stats.uptime.week(), stats.uptime.availability(9.0, 9.0, 0.0)));
    crate::owner::parse_for_fuzzing(bytes);
    let name = String::from_utf8_lossy(bytes);
    let _ = (FragmentKey::from_name(&name), RecordKey::from_name(&name));
}

pub fn typed(bytes: &[u8]) {
    let _ = Settings::parse(bytes);
    assert!(!escape::shown(bytes).contains(escape::is_steering));
    let text = encoding::decode(bytes).unwrap_or_default();
    let _ = (
        Phrase::parse(&text).is_ok(),
        Contact::parse(&text),
        Invite::parse(&format!("p2pbinvite1{text}")).is_ok(),
    );
    let _ = (units::size(&text), units::duration(&text), units::rate(&text));
}

#[test]
fn every_target_takes_noise() {
    for seed in 0..300 {
        let noise: Vec<u8> = crate::format::seeded_bytes(seed, seed as usize)
            .into_iter()
            .map(|byte| byte >> (seed % 4))
            .collect();
        for target in [wire, signed, catalog, home, typed] {
            assert!(std::panic::catch_unwind(|| target(&noise)).is_ok(), "seed {seed}");
        }
    }
}
