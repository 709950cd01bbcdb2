//! Measures, on one core, the speed of each stage that a backup's bytes pass through.
#![allow(clippy::unwrap_used)]

// The library does not export this module, so it is compiled into the benchmark by path.
#[allow(unused)]
#[path = "../src/format/mod.rs"]
mod format;

use bytes::Bytes;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use format::{chunk, erasure::codec, keys::Keys, phrase::Phrase};

const PACK_LENGTH: usize = 16 << 20;
const CHUNK_LENGTH: usize = 1 << 20;

/// Returns a pack's worth of bytes that do not compress.
fn random_bytes() -> Bytes {
    let mut bytes = vec![0; PACK_LENGTH];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes.into()
}

/// Returns a pack's worth of text that compresses well, drawn from 64 different words.
fn text_bytes(random: &[u8]) -> Vec<u8> {
    let word = |byte: &u8| format!("word{} ", byte % 64).into_bytes();
    random.iter().flat_map(word).take(PACK_LENGTH).collect()
}

/// Measures cutting, hashing, sealing and opening. Each loop ends in `max()` only to give a result
/// that depends on every chunk, so that the optimiser cannot skip any.
fn chunks(criterion: &mut Criterion) {
    let keys = Keys::new(&Phrase::from_secret([1; 32]));
    let random = random_bytes();
    let text = text_bytes(&random);
    let chunker = chunk::Chunker::new(&keys, CHUNK_LENGTH);
    let mut group = criterion.benchmark_group("chunks");
    group.throughput(Throughput::Bytes(PACK_LENGTH as u64));
    group.bench_function("cut", |bench| bench.iter(|| chunker.split(&random, true)));
    group.bench_function("hash", |bench| {
        bench.iter(|| random.chunks(CHUNK_LENGTH).map(|part| keys.chunk_id(part)).max())
    });
    for (name, bytes) in [("random", &random[..]), ("text", &text[..])] {
        let seal_all = || bytes.chunks(CHUNK_LENGTH).map(|part| chunk::seal(&keys, part));
        group.bench_function(format!("seal {name}"), |bench| {
            bench.iter(|| seal_all().map(|part| part.len()).max())
        });
        let sealed: Vec<Vec<u8>> = seal_all().collect();
        let open = |part: &Vec<u8>| chunk::open(&keys, &mut part.clone()).unwrap().len();
        group.bench_function(format!("open {name}"), |bench| {
            bench.iter(|| sealed.iter().map(open).max())
        });
    }
}

/// Measures erasure coding. Decoding gets its worst case, in which as many data rows are lost as
/// there are parity rows.
fn erasure(criterion: &mut Criterion) {
    let pack = random_bytes();
    let mut group = criterion.benchmark_group("erasure");
    group.throughput(Throughput::Bytes(PACK_LENGTH as u64));
    for (k, parity) in [(4, 2), (16, 8)] {
        let parity_numbers: Vec<u8> = (k..k + parity).collect();
        group.bench_function(format!("encode {k}+{parity}"), |bench| {
            bench.iter(|| codec().rows(&pack, k, &parity_numbers))
        });
        let surviving_numbers: Vec<u8> = (parity..k + parity).collect();
        let surviving_rows = codec().rows(&pack, k, &surviving_numbers).unwrap();
        let rows: Vec<(u8, Bytes)> = surviving_numbers.into_iter().zip(surviving_rows).collect();
        group.bench_function(format!("decode {k}+{parity}"), |bench| {
            bench.iter(|| codec().decode(&rows, k, PACK_LENGTH).unwrap())
        });
    }
}

criterion_group!(stages, chunks, erasure);
criterion_main!(stages);
