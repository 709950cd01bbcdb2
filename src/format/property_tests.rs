//! Tests of the formats on random input. The seed is fixed, so every run tries the same cases.

use bytes::Bytes;
use proptest::prelude::*;
use proptest::sample::{Index, subsequence};
use proptest::test_runner::{Config, RngSeed};
use prost::Message;

use super::erasure::Codec;
use super::keys::Keys;
use super::phrase::Phrase;
use super::tree::{Entry, EntryReader};
use super::{ChunkId, chunk, pack, proof, seeded_bytes};

fn seeded_config() -> Config {
    Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Generates bytes that are random, compressible or all zeros. Some are long enough that sealing
/// samples them before it compresses.
fn contents() -> impl Strategy<Value = Vec<u8>> {
    let lengths = prop_oneof![0..300usize, 0..400_000usize];
    let masks = prop_oneof![Just(255u8), Just(7), Just(0)];
    (any::<u64>(), lengths, masks).prop_map(|(seed, length, mask)| {
        seeded_bytes(seed, length).into_iter().map(|byte| byte & mask).collect()
    })
}

fn lengths_of(chunks: &[&[u8]]) -> Vec<usize> {
    chunks.iter().map(|chunk| chunk.len()).collect()
}

fn sparse_file_entry(name: &str) -> Entry {
    let mut entry = Entry { name: name.into(), mtime_seconds: -5, ..Entry::default() };
    entry.push_zeros(1 << 40);
    entry.push_chunk(ChunkId([7; 32]), 99);
    entry
}

proptest! {
    #![proptest_config(seeded_config())]

    #[test]
    fn a_chunk_opens_to_what_was_sealed_and_only_untouched(plain in contents(), flip: Index) {
        let keys = Keys::for_test(1);
        let sealed = chunk::seal(&keys, &plain);
        prop_assert_eq!(&sealed, &chunk::seal(&keys, &plain));
        prop_assert!(sealed.len() <= plain.len() + chunk::OVERHEAD);
        let id = keys.chunk_id(&plain);
        let opened = chunk::open_as(&keys, id, &mut sealed.clone()).unwrap().into_owned();
        prop_assert_eq!(opened, plain);
        prop_assert!(chunk::open(&Keys::for_test(2), &mut sealed.clone()).is_err());
        let mut damaged = sealed.clone();
        damaged[flip.index(sealed.len())] ^= 1;
        prop_assert!(chunk::open(&keys, &mut damaged).is_err());
    }

    #[test]
    fn chunk_boundaries_do_not_depend_on_how_bytes_arrive(
        bytes in contents(),
        step in 1..50_000usize
    ) {
        let chunker = chunk::Chunker::new(&Keys::for_test(1), 4096);
        let mut streamed = Vec::new();
        let mut buffer = Vec::new();
        for (number, piece) in bytes.chunks(step).enumerate() {
            buffer.extend_from_slice(piece);
            let is_last = number + 1 == bytes.len().div_ceil(step);
            let lengths = lengths_of(&chunker.split(&buffer, is_last));
            buffer.drain(..lengths.iter().sum::<usize>());
            streamed.extend(lengths);
        }
        prop_assert_eq!(streamed, lengths_of(&chunker.split(&bytes, true)));
    }

    #[test]
    fn both_codecs_agree_and_any_k_rows_rebuild(
        seed: u64,
        length in 1..5000usize,
        k in 1..20u8,
        random_rows in subsequence((0..255u8).collect::<Vec<_>>(), 20).prop_shuffle(),
        use_low_rows: bool
    ) {
        let pack = Bytes::from(seeded_bytes(seed, length));
        let numbers: Vec<u8> =
            if use_low_rows { (2..k + 2).collect() } else { random_rows[..k.into()].to_vec() };
        let encoded = Codec::Vector.rows(&pack, k, &numbers).unwrap();
        let rows: Vec<(u8, Bytes)> = numbers.iter().copied().zip(encoded).collect();
        for (row, bytes) in rows.iter().take(3) {
            prop_assert_eq!(&Codec::Portable.row(&pack, k, *row).unwrap(), bytes);
        }
        for codec in [Codec::Vector, Codec::Portable] {
            prop_assert_eq!(&codec.decode(&rows, k, length).unwrap(), &pack);
        }
    }

    #[test]
    fn a_proof_holds_for_its_own_bytes_alone(
        seed: u64,
        length in 1..200_000usize,
        leaf: u32,
        flip: Index
    ) {
        let mut row = seeded_bytes(seed, length);
        let root = *blake3::hash(&row).as_bytes();
        let (bytes, siblings) = proof::prove(&row, leaf);
        prop_assert!(proof::verify(&root, length, leaf, &bytes, &siblings));
        row[flip.index(length)] ^= 1;
        let (bytes, siblings) = proof::prove(&row, leaf);
        prop_assert!(!proof::verify(&root, length, leaf, &bytes, &siblings));
    }

    #[test]
    fn size_classes_are_under_one_percent_apart(length in 1..pack::MAX_LENGTH) {
        let class = pack::size_class(length);
        prop_assert!(class >= length);
        prop_assert!((class - length) * 100 < length);
        prop_assert!(pack::size_class(class) == class);
    }

    #[test]
    fn entries_come_back_however_their_bytes_are_cut(
        names in prop::collection::btree_set("[^/\\x00.][^/\\x00]{0,200}", 0..40),
        step in 1..300usize
    ) {
        let entries: Vec<Entry> = names.iter().map(|name| sparse_file_entry(name)).collect();
        let bytes: Vec<u8> =
            entries.iter().flat_map(Message::encode_length_delimited_to_vec).collect();
        let mut reader = EntryReader::default();
        let mut read = Vec::new();
        for piece in bytes.chunks(step) {
            reader.feed(piece);
            while let Some(entry) = reader.next().unwrap() {
                read.push(entry);
            }
        }
        prop_assert!(reader.finish().is_ok());
        prop_assert_eq!(read, entries);
    }

    #[test]
    fn any_secret_survives_being_written_down(secret: [u8; 32]) {
        let words = Phrase::from_secret(secret).words();
        prop_assert_eq!(*Phrase::parse(&words).unwrap().secret(), secret);
    }
}
