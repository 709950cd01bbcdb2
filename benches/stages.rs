//! Each stage that a backup's bytes pass through, on one core.
#![allow(clippy::unwrap_used)]

// The library keeps these to itself.
#[allow(unused)]
#[path = "../src/format/mod.rs"]
mod format;

use bytes::Bytes;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use format::{chunk, erasure::codec, keys::Keys, phrase::Phrase};

const PACK: usize = 16 << 20;
const CHUNK: usize = 1 << 20;

fn noise() -> Bytes {
    let mut bytes = vec![0; PACK];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes.into()
}

fn chunks(criterion: &mut Criterion) {
    let (keys, noise) = (Keys::new(&Phrase::from_secret([1; 32])), noise());
    let text: Vec<u8> = noise
        .iter()
        .flat_map(|byte| format!("word{} ", byte % 64).into_bytes())
        .take(PACK)
        .collect();
    let chunker = chunk::Chunker::new(&keys, CHUNK);
    let mut group = criterion.benchmark_group("chunks");
    group.throughput(Throughput::Bytes(PACK as u64));
    group.bench_function("cut", |bench| bench.iter(|| chunker.split(&noise, true)));
    group.bench_function("hash", |bench| {
        bench.iter(|| noise.chunks(CHUNK).map(|part| keys.chunk_id(part)).max())
    });
    for (name, bytes) in [("random", &noise[..]), ("text", &text[..])] {
        let seal = || bytes.chunks(CHUNK).map(|part| chunk::seal(&keys, part));
        group.bench_function(format!("seal {name}"), |bench| {
            bench.iter(|| seal().map(|part| part.len()).max())
        });
        let sealed: Vec<Vec<u8>> = seal().collect();
        let open = |part: &Vec<u8>| chunk::open(&keys, &mut part.clone()).unwrap().len();
        group.bench_function(format!("open {name}"), |bench| {
            bench.iter(|| sealed.iter().map(open).max())
        });
    }
}

/// Decoding starts with as many data rows lost as there is parity.
fn erasure(criterion: &mut Criterion) {
    let (pack, mut group) = (noise(), criterion.benchmark_group("erasure"));
    group.throughput(Throughput::Bytes(PACK as u64));
    for (k, parity) in [(4, 2), (16, 8)] {
        let (extra, left): (Vec<u8>, Vec<u8>) =
            ((k..k + parity).collect(), (parity..k + parity).collect());
        group.bench_function(format!("encode {k}+{parity}"), |bench| {
            bench.iter(|| codec().rows(&pack, k, &extra))
        });
        let rows: Vec<_> =
            left.iter().copied().zip(codec().rows(&pack, k, &left).unwrap()).collect();
        group.bench_function(format!("decode {k}+{parity}"), |bench| {
            bench.iter(|| codec().decode(&rows, k, PACK).unwrap())
        });
    }
}

criterion_group!(stages, chunks, erasure);
criterion_main!(stages);
