use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use prost::Message;

use super::code::{CodeError, Contact, Invite};
use super::erasure::Codec;
use super::fragment::{Fragment, FragmentKey, Header, Key, Maker};
use super::keys::Keys;
use super::phrase::{Phrase, PhraseError};
use super::record::{Record, heads};
use super::signed::{Certificate, Signable, issue_grant};
use super::tree::{Entry, EntryReader};
use super::*;

fn seeded() -> Config {
    Config {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Random bytes, text-like bytes, or a mix, long enough at times to be sampled for compression.
fn contents() -> impl Strategy<Value = Vec<u8>> {
    (
        any::<u64>(),
        prop_oneof![0..300usize, 0..400_000usize],
        prop_oneof![Just(255u8), Just(7), Just(0)],
    )
        .prop_map(|(seed, length, mask)| {
            seeded_bytes(seed, length).into_iter().map(|byte| byte & mask).collect()
        })
}

fn fragment_of(maker: &Maker, pack: &Bytes, k: u8, row: u8) -> Fragment {
    maker.make(pack, FragmentKey { pack: pack::id_of(pack), k, row }).unwrap()
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_chunk_opens_to_what_was_sealed_and_only_untouched(plain in contents(), flip: prop::sample::Index) {
        let keys = Keys::for_test(1);
        let sealed = chunk::seal(&keys, &plain);
        prop_assert_eq!(&sealed, &chunk::seal(&keys, &plain));
        prop_assert!(sealed.len() <= plain.len() + chunk::OVERHEAD);
        prop_assert_eq!(chunk::open_as(&keys, keys.chunk_id(&plain), &mut sealed.clone()).unwrap().into_owned(), plain);
        prop_assert!(chunk::open(&Keys::for_test(2), &mut sealed.clone()).is_err());
        let mut damaged = sealed.clone();
        damaged[flip.index(sealed.len())] ^= 1;
        prop_assert!(chunk::open(&keys, &mut damaged).is_err());
    }

    #[test]
    fn chunk_boundaries_do_not_depend_on_how_bytes_arrive(bytes in contents(), step in 1..50_000usize) {
        let chunker = chunk::Chunker::new(&Keys::for_test(1), 4096);
        let (mut streamed, mut buffer) = (Vec::new(), Vec::new());
        for (number, piece) in bytes.chunks(step).enumerate() {
            buffer.extend_from_slice(piece);
            let lengths: Vec<usize> = chunker.split(&buffer, number + 1 == bytes.len().div_ceil(step)).iter().map(|c| c.len()).collect();
            buffer.drain(..lengths.iter().sum::<usize>());
            streamed.extend(lengths);
        }
        prop_assert_eq!(streamed, chunker.split(&bytes, true).iter().map(|c| c.len()).collect::<Vec<_>>());
    }

    #[test]
    fn both_codecs_agree_and_any_k_rows_rebuild(seed: u64, length in 1..5000usize, k in 1..20u8, rows in prop::sample::subsequence((0..255u8).collect::<Vec<_>>(), 20).prop_shuffle(), low: bool) {
        let pack = Bytes::from(seeded_bytes(seed, length));
        let numbers: Vec<u8> = if low { (2..k + 2).collect() } else { rows[..k.into()].to_vec() };
        let rows: Vec<(u8, Bytes)> = numbers.iter().copied().zip(Codec::Vector.rows(&pack, k, &numbers).unwrap()).collect();
        for (row, bytes) in rows.iter().take(3) {
            prop_assert_eq!(&Codec::Portable.row(&pack, k, *row).unwrap(), bytes);
        }
        for codec in [Codec::Vector, Codec::Portable] {
            prop_assert_eq!(&codec.decode(&rows, k, length).unwrap(), &pack);
        }
    }

    #[test]
    fn a_proof_holds_for_its_own_bytes_alone(seed: u64, length in 1..200_000usize, leaf: u32, flip: prop::sample::Index) {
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
        prop_assert!(class >= length && (class - length) * 100 < length && pack::size_class(class) == class);
    }

    #[test]
    fn entries_come_back_however_their_bytes_are_cut(names in prop::collection::btree_set("[^/\\x00.][^/\\x00]{0,200}", 0..40), step in 1..300usize) {
        let entry = |name: &String| {
            let mut entry = Entry { name: name.clone().into_bytes(), mtime_seconds: -5, ..Entry::default() };
            entry.push_zeros(1 << 40);
            entry.push_chunk(ChunkId([7; 32]), 99);
            entry
        };
        let entries: Vec<Entry> = names.iter().map(entry).collect();
        let bytes: Vec<u8> = entries.iter().flat_map(Message::encode_length_delimited_to_vec).collect();
        let (mut reader, mut read) = (EntryReader::default(), Vec::new());
        for piece in bytes.chunks(step) {
            reader.feed(piece);
            read.extend(std::iter::from_fn(|| reader.next().unwrap()));
        }
        prop_assert!(reader.finish().is_ok());
        prop_assert_eq!(read, entries);
    }

    #[test]
    fn any_secret_survives_being_written_down(secret: [u8; 32]) {
        prop_assert_eq!(*Phrase::parse(&Phrase::from_secret(secret).words()).unwrap().secret(), secret);
    }
}

#[test]
fn the_vector_codec_passes_its_start_up_check() {
    assert_eq!(erasure::codec(), Codec::Vector);
}

#[test]
fn chunk_boundaries_depend_on_the_key_and_recover_after_an_insertion() {
    let bytes = seeded_bytes(3, 1 << 20);
    let cut = |key, bytes: &[u8]| {
        chunk::Chunker::new(&Keys::for_test(key), 4096)
            .split(bytes, true)
            .into_iter()
            .map(<[u8]>::to_vec)
            .collect::<Vec<_>>()
    };
    let before = cut(1, &bytes);
    assert!(cut(2, &bytes).iter().filter(|chunk| before.contains(chunk)).count() < 3);
    let after = cut(1, &[&bytes[..500_000], &[1; 100], &bytes[500_000..]].concat());
    assert!((1..=3).contains(&after.iter().filter(|chunk| !before.contains(chunk)).count()));
}

#[test]
fn names_that_could_leave_a_directory_are_refused() {
    let read = |names: &[&[u8]]| {
        let mut reader = EntryReader::default();
        names.iter().for_each(|name| {
            reader.feed(
                &Entry { name: name.to_vec(), ..Entry::default() }.encode_length_delimited_to_vec(),
            )
        });
        names.iter().try_for_each(|_| reader.next().map(drop))
    };
    assert!(read(&[b"...", b"a", b"b"]).is_ok());
    for names in [
        &[&b".."[..]][..],
        &[b"."],
        &[b""],
        &[b"/etc"],
        &[b"a/b"],
        &[b"a\0"],
        &[b"a", b"a"],
        &[b"b", b"a"],
    ] {
        assert!(read(names).is_err(), "{names:?}");
    }
}

#[test]
fn a_fragment_is_trusted_only_from_its_owner_or_a_granted_guardian() {
    let (owner, guardian, thief) = (Keys::for_test(1), Keys::for_test(2), Keys::for_test(3));
    let (pack, grant) =
        (Bytes::from(seeded_bytes(1, 1000)), issue_grant(&owner, guardian.identity()));
    let open = |keys, grant| {
        Header::open(
            fragment_of(&Maker { keys, owner: owner.identity(), grant }, &pack, 3, 4).header.signed,
            owner.identity(),
        )
    };
    assert_eq!(open(&owner, None).unwrap().guardian, None);
    assert_eq!(open(&guardian, Some(&grant)).unwrap().guardian, Some(guardian.identity()));
    let self_made = issue_grant(&thief, thief.identity());
    assert!(
        open(&thief, None).is_err()
            && open(&thief, Some(&grant)).is_err()
            && open(&thief, Some(&self_made)).is_err()
    );

    let fragment = fragment_of(&Maker::owner(&owner), &pack, 3, 4);
    let mut file = [fragment.header.prefix(), fragment.row.to_vec()].concat();
    assert_eq!(
        Fragment::from_file(file.clone().into(), owner.identity()).unwrap().header,
        fragment.header
    );
    assert_eq!(FragmentKey::from_name(&fragment.header.key.to_string()), Some(fragment.header.key));
    *file.last_mut().unwrap() ^= 1;
    assert!(Fragment::from_file(file.into(), owner.identity()).is_err());
}

#[test]
fn rebuilding_gets_round_a_signed_row_of_other_bytes() {
    let (keys, pack) = (Keys::for_test(1), Bytes::from(seeded_bytes(1, 1000)));
    let mut rows: Vec<Fragment> =
        (0..4).map(|row| fragment_of(&Maker::owner(&keys), &pack, 3, row)).collect();
    rows[1] = Maker::owner(&keys).make(&seeded_bytes(2, 1000).into(), rows[1].header.key).unwrap();
    assert_eq!(fragment::rebuild(&rows[..3]), None);
    assert_eq!(fragment::rebuild(&rows).unwrap(), pack);
}

#[test]
fn a_certificate_speaks_only_for_its_bearer() {
    let signed = Certificate::issue(&Keys::for_test(1), Installation([1; 32]), 3);
    assert_eq!(Certificate::open(&signed, Installation([1; 32])).unwrap().generation, 3);
    assert!(Certificate::open(&signed, Installation([2; 32])).is_err());
    assert!(signed::open_grant(&signed, Keys::for_test(1).identity()).is_err());
}

#[test]
fn newer_data_is_called_newer_and_not_damaged() {
    let keys = Keys::for_test(1);
    let newer = |error| matches!(error, Some(FormatError::Newer { version: 2, .. }));
    assert!(newer(
        Record::open(pb::Record { version: 2, ..Default::default() }.sign(&keys), keys.identity())
            .err()
    ));
    assert!(newer(
        Header::open(
            pb::FragmentHeader { version: 2, ..Default::default() }.sign(&keys),
            keys.identity()
        )
        .err()
    ));
    assert!(newer(pb::Manifest::read(&pb::Versioned { version: 2 }.encode_to_vec()).err()));
    assert!(newer(pb::Snapshot::read(&pb::Versioned { version: 2 }.encode_to_vec()).err()));
    assert!(newer(
        pack::catalog_table_length(&keys, &mut chunk::seal_raw(&keys, &[0, 0, 0, 2, 0, 0, 0, 9]))
            .err()
    ));
    assert_eq!(Invite::parse("p2pbinvite2abcd").err(), Some(CodeError::Newer("invite")));
}

#[test]
fn records_are_ordered_by_their_parents() {
    let keys = Keys::for_test(1);
    let record = |generation, writer, sequence, parents: &[(u64, u64)]| {
        let parents =
            parents.iter().map(|&(writer, sequence)| pb::Parent { writer, sequence }).collect();
        Record::make(
            &keys,
            pb::Record { version: 1, generation, writer, sequence, parents, ..Default::default() },
            &Default::default(),
        )
    };
    let (old, late, recovered) =
        (record(1, 7, 5, &[]), record(1, 7, 9, &[(7, 5)]), record(2, 8, 6, &[(7, 5)]));
    assert_eq!(
        heads(vec![old.clone(), late.clone(), recovered.clone()]),
        (vec![recovered, late], vec![old])
    );
}

#[test]
fn the_phrase_is_accepted_as_people_write_it() {
    let phrase = Phrase::from_secret([9; 32]);
    let text = phrase.words();
    let words: Vec<&str> = text.split(' ').collect();
    let numbered = |order: Vec<usize>| {
        order.iter().map(|i| format!("{}. {}\r\n", i + 1, words[*i])).collect::<String>()
    };
    for typed in [
        text.to_uppercase(),
        words.join(",\n"),
        numbered((0..24).collect()),
        numbered((0..12).flat_map(|i| [i, i + 12]).collect()),
        words.iter().map(|word| &word[..word.len().min(4)]).collect::<Vec<_>>().join("\u{a0}"),
        format!("# my backup\n\"{}\"", *text),
    ] {
        assert_eq!(Phrase::parse(&typed).unwrap().secret(), phrase.secret(), "{typed}");
    }
    let with = |place: usize, word| {
        Phrase::parse(&[&words[..place], &[word], &words[place + 1..]].concat().join(" ")).err()
    };
    assert_eq!(with(6, "xylophone"), Some(PhraseError::Unknown(7)));
    assert_eq!(with(6, ""), Some(PhraseError::Count(23)));
    let list = bip39::Language::English.word_list();
    let (place, slip) = (0..24)
        .find_map(|i| {
            Some((i, *list.iter().find(|word| strsim::levenshtein(word, words[i]) == 1)?))
        })
        .unwrap();
    assert!(
        matches!(with(place, slip), Some(PhraseError::Checksum(places)) if places.contains(&(place + 1)))
    );
}

#[test]
fn an_invite_survives_a_mail_program() {
    let contact = Contact {
        installation: Installation([5; 32]),
        addresses: vec!["/ip4/192.0.2.1/udp/4242/quic-v1".parse().unwrap()],
        pass: vec![3; 16],
    };
    let invite = Invite { contact: contact.clone(), secret: vec![1; 16], group: None };
    let code = invite.code();
    let wrapped: Vec<&str> =
        code.as_bytes().chunks(37).map(|line| str::from_utf8(line).unwrap()).collect();
    for mailed in [
        format!("> {}\r\n", wrapped.join("\r\n> ")),
        wrapped.join("=\n").to_uppercase(),
        format!("Hi! Run this: <{}>. Love, Ada", wrapped.join("\u{ad} ")),
    ] {
        assert!(Invite::parse(&mailed).is_ok_and(|parsed| parsed == invite), "{mailed}");
    }
    assert_eq!(Invite::parse(&code[..code.len() - 3]).err(), Some(CodeError::Mangled("invite")));
    assert_eq!(
        Invite::parse(&code.replacen("aa", "ab", 1).replacen('q', "x", 1)).err(),
        Some(CodeError::Mangled("invite"))
    );
    assert_eq!(Invite::parse(&contact.code()).err(), Some(CodeError::NotOne("invite")));
    assert_eq!(Contact::parse(&contact.code()), Ok(contact));
}

#[test]
fn names_are_shown_without_steering_the_terminal() {
    assert_eq!(
        escape::shown(b"a\x1b[2J\n\xff\\\xe2\x80\xae\xc3\xa9"),
        "a\\u{1b}[2J\\n\\xff\\\\\\u{202e}é"
    );
}
