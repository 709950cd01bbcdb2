//! Tests of the formats on chosen examples. `property_tests.rs` has those on random input.

use bytes::Bytes;
use prost::Message;

use super::code::{CodeError, Contact, Invite};
use super::erasure::Codec;
use super::fragment::{Fragment, FragmentKey, Header, Key, Maker};
use super::history::heads;
use super::keys::Keys;
use super::phrase::{Phrase, PhraseError};
use super::record::Record;
use super::signed::{Certificate, Signable, issue_grant};
use super::tree::{Entry, EntryReader};
use super::{FormatError, Installation, chunk, erasure, escape, fragment, pack, pb};
use super::{seeded_bytes, signed};

fn fragment_of(maker: &Maker, pack: &Bytes, k: u8, row: u8) -> Fragment {
    maker.make(pack, FragmentKey { pack: pack::id_of(pack), k, row }).unwrap()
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
        for name in names {
            let entry = Entry { name: name.to_vec(), ..Entry::default() };
            reader.feed(&entry.encode_length_delimited_to_vec());
        }
        names.iter().map(|_| reader.next()).collect::<Result<Vec<_>, _>>()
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
    let owner = Keys::for_test(1);
    let guardian = Keys::for_test(2);
    let thief = Keys::for_test(3);
    let pack = Bytes::from(seeded_bytes(1, 1000));
    let grant = issue_grant(&owner, guardian.identity());
    let open = |keys, grant| {
        let maker = Maker { keys, owner: owner.identity(), grant };
        let fragment = fragment_of(&maker, &pack, 3, 4);
        Header::open(fragment.header.signed, owner.identity())
    };
    assert_eq!(open(&owner, None).unwrap().guardian, None);
    assert_eq!(open(&guardian, Some(&grant)).unwrap().guardian, Some(guardian.identity()));
    let self_made = issue_grant(&thief, thief.identity());
    assert!(open(&thief, None).is_err());
    assert!(open(&thief, Some(&grant)).is_err());
    assert!(open(&thief, Some(&self_made)).is_err());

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
    let keys = Keys::for_test(1);
    let pack = Bytes::from(seeded_bytes(1, 1000));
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
    let record = pb::Record { version: 2, ..Default::default() }.sign(&keys);
    assert!(newer(Record::open(record, keys.identity()).err()));
    let header = pb::FragmentHeader { version: 2, ..Default::default() }.sign(&keys);
    assert!(newer(Header::open(header, keys.identity()).err()));
    assert!(newer(pb::Manifest::read(&pb::Versioned { version: 2 }.encode_to_vec()).err()));
    assert!(newer(pb::Snapshot::read(&pb::Versioned { version: 2 }.encode_to_vec()).err()));
    let mut catalog_head = chunk::seal_raw(&keys, &[0, 0, 0, 2, 0, 0, 0, 9]);
    assert!(newer(pack::catalog_table_length(&keys, &mut catalog_head).err()));
    assert_eq!(Invite::parse("p2pbinvite2abcd").err(), Some(CodeError::Newer("invite")));
}

#[test]
fn records_are_ordered_by_their_parents() {
    let keys = Keys::for_test(1);
    let record = |generation, writer, sequence, parents: &[(u64, u64)]| {
        let parent = |&(writer, sequence)| pb::Parent { writer, sequence, ..Default::default() };
        let parents = parents.iter().map(parent).collect();
        let head =
            pb::Record { version: 1, generation, writer, sequence, parents, ..Default::default() };
        Record::make(&keys, head, &pb::RecordBody::default())
    };
    let old = record(1, 7, 5, &[]);
    let late = record(1, 7, 9, &[(7, 5)]);
    let recovered = record(2, 8, 6, &[(7, 5)]);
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
    let error_with = |index: usize, word| {
        let mut changed = words.clone();
        changed[index] = word;
        Phrase::parse(&changed.join(" ")).err()
    };
    assert_eq!(error_with(6, "xylophone"), Some(PhraseError::Unknown(7)));
    assert_eq!(error_with(6, ""), Some(PhraseError::Count(23)));

    let list = bip39::Language::English.word_list();
    let similar_to = |typed| list.iter().find(|word| strsim::levenshtein(word, typed) == 1);
    let (index, typo) = (0..24).find_map(|i| Some((i, *similar_to(words[i])?))).unwrap();
    assert!(matches!(
        error_with(index, typo),
        Some(PhraseError::Checksum(positions)) if positions.contains(&(index + 1))
    ));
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
