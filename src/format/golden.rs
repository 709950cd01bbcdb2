//! Version 1, byte for byte. If one of these fails, the change breaks stored backups or running
//! peers: make a new version, and leave the value as it is.

use data_encoding::HEXLOWER;
use prost::Message;

use super::pb::{self, reply::Answer, request::Ask};
use super::{chunk, erasure::Codec, keys::Keys, phrase::Phrase};

fn phrase() -> Phrase {
    Phrase::from_secret(std::array::from_fn(|i| i as u8))
}

/// BLAKE3's output for no input, which no library update can change.
fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

#[test]
fn keys() {
    let keys = Keys::new(&phrase());
    let sealed = HEXLOWER.encode(&chunk::seal_raw(&keys, b"p2pbackup"));
    let found = [phrase().words().to_string(), keys.identity().hex(), keys.chunk_id(b"p2pbackup").hex(), sealed];
    assert_eq!(
        found,
        [
            "abandon amount liar amount expire adjust cage candy arch gather drum bullet absurd math era live bid rhythm alien crouch range attend journey unaware",
            "e16fa31f408cbc06adce1c949d5ae7d093cbf6462c317fd42062ef538c3020d2",
            "4f82029f70c7ddb2f6f77fd5ee06d69b498360c89cd12db6a541f7ed0aa4d399",
            "84d6a5eb6d14e37780f858a931bf77cfec75c6753dd20de068fed0efc41dc47a632e7b1ee93655e1ee7490c82937768d61d5"
        ]
    );
}

#[test]
fn chunk_boundaries() {
    let (keys, bytes) = (Keys::new(&phrase()), noise(8 << 20));
    let lengths = |average, bytes| {
        chunk::Chunker::new(&keys, average).split(bytes, true).iter().map(|c| c.len()).collect::<Vec<_>>()
    };
    assert_eq!(
        [lengths(1 << 20, &bytes), lengths(64 << 10, &bytes[..400_000])],
        [
            vec![406594, 1057807, 1629792, 1501459, 1355282, 1379811, 1057863],
            vec![78922, 69924, 84436, 71575, 87542, 7601]
        ]
    );
}

#[test]
fn parity_bytes() {
    for codec in [Codec::Portable, Codec::Vector] {
        let row =
            |(k, row)| blake3::hash(&codec.row(&noise(100_001).into(), k, row).unwrap()).to_hex()[..16].to_owned();
        assert_eq!(
            [(1, 2), (4, 3), (4, 4), (4, 5), (16, 23), (64, 254)].map(row),
            [
                "90e8b67de64a56e3",
                "c2d396db939e0295",
                "3931a8212b4adc7d",
                "669266d9c9df0719",
                "9bf40d8f7aa66adb",
                "4e0a2b7df43e1a0e"
            ]
        );
    }
}

#[test]
fn wire_messages() {
    let signed = || pb::Signed { body: vec![1], signature: vec![2] };
    let contact = || Some(pb::Contact { installation: vec![3], addresses: vec![vec![4]], pass: vec![5] });
    let roster =
        || pb::Roster { founder: vec![6], digest: 7, charter: Some(signed()), cards: vec![signed()], known: vec![8] };
    let account = || pb::Account {
        certificate: Some(signed()),
        name: "ada".into(),
        contact: contact(),
        quota: 1,
        used: 2,
        deleted: 3,
        room: 4,
        digest: vec![5],
        writer: Some(signed()),
        evict_in: Some(6),
        purge_in: 7,
        brief: 8,
        time: -9,
    };
    let asks = [
        Ask::Hello(pb::Hello { contact: contact(), fresh: true }),
        Ask::Join(pb::Join { secret: vec![1], name: "ada".into(), contact: contact() }),
        Ask::List(pb::List { with_deleted: true }),
        Ask::Put(signed()),
        Ask::Get(pb::Get { key: vec![1], offset: 2, length: 3 }),
        Ask::PutRecord(signed()),
        Ask::GetRecord(vec![1]),
        Ask::Delete(pb::Delete { fence: 1, fragments: vec![2], records: vec![3] }),
        Ask::Prove(pb::Prove { key: vec![1], leaf: 2 }),
        Ask::Undelete(vec![1]),
        Ask::Brief(1),
        Ask::Pass(vec![1]),
        Ask::Roster(roster()),
    ];
    let (deleted_fragments, deleted_records) = (vec![3], vec![4]);
    let answers = [
        Answer::Refusal(pb::Refusal { code: pb::RefusalCode::Full.into(), detail: "full".into() }),
        Answer::Account(account()),
        Answer::Listing(pb::Listing {
            fragments: vec![1],
            records: vec![2],
            deleted_fragments,
            deleted_records,
            account: Some(account()),
            fence: 5,
        }),
        Answer::Proceed(1),
        Answer::Done(pb::Nothing {}),
        Answer::Fragment(signed()),
        Answer::Record(signed()),
        Answer::Proof(pb::Proof { header: Some(signed()), leaf: vec![1], siblings: vec![2] }),
        Answer::Roster(roster()),
    ];
    let requests =
        asks.map(|ask| pb::Request { certificate: Some(signed()), owner: vec![9], ask: Some(ask) }.encode_to_vec());
    let replies = answers.map(|answer| pb::Reply { answer: Some(answer) }.encode_to_vec());
    let found: Vec<String> = requests.iter().chain(&replies).map(|bytes| HEXLOWER.encode(bytes)).collect();
    assert_eq!(found, include_str!("../../tests/fixtures/v1-wire.hex").lines().collect::<Vec<_>>());
    let codes: Vec<&str> = (0..=12).map(|code| pb::RefusalCode::try_from(code).unwrap().as_str_name()).collect();
    let names = "UNSPECIFIED STRANGER FORBIDDEN SUPERSEDED FULL BUSY UNAVAILABLE MISSING INVALID CONFLICT STALE_FENCE BAD_INVITE UNSUPPORTED";
    assert_eq!(codes.join(" "), names);
}
