//! Cutting bytes into chunks, and sealing and opening them.

use std::borrow::Cow;
use std::cell::RefCell;

use chacha20poly1305::AeadInOut;
use fastcdc::v2020::{Normalization, cut_gear, select_masks};

use super::{ChunkId, FormatError, Result, keys::Keys};

/// No chunk of any kind has more plain bytes.
pub const MAX_PLAIN: usize = 4 << 20;
/// Nonce, encoding byte and tag.
pub const OVERHEAD: usize = NONCE + 1 + TAG;
pub const LEVEL: i32 = 3;

const NONCE: usize = 24;
const TAG: usize = 16;
const RAW: u8 = 0;
const ZSTD: u8 = 1;
const DAMAGED: FormatError = FormatError::Damaged("a chunk");

/// Names what makes sealed bytes: another compressor may not reproduce a pack.
pub fn compressor() -> String {
    format!("zstd {}", zstd::zstd_safe::version_string())
}

/// FastCDC with a gear table that only the phrase gives.
pub struct Chunker {
    gear: [u64; 256],
    shifted: [u64; 256],
    average: usize,
}

impl Chunker {
    /// Chunks run from a quarter of `average` to three times it.
    pub fn new(keys: &Keys, average: usize) -> Self {
        let gear = keys.gear_table();
        Self { gear, shifted: gear.map(|value| value << 1), average }
    }

    pub fn max(&self) -> usize {
        3 * self.average
    }

    /// The length of the first chunk. Final only if `bytes` has `max()` bytes or all that remain.
    pub fn cut(&self, bytes: &[u8]) -> usize {
        let (strict, loose) = select_masks(self.average, Normalization::Level2);
        let (min, max) = (self.average / 4, self.max());
        cut_gear(
            bytes,
            min,
            self.average,
            max,
            strict,
            loose,
            strict << 1,
            loose << 1,
            &self.gear,
            &self.shifted,
        )
        .1
    }

    /// The chunks at the start of `bytes`: all of it if `last`, or else those that more bytes
    /// could not change.
    pub fn split<'a>(&self, mut bytes: &'a [u8], last: bool) -> Vec<&'a [u8]> {
        let mut chunks = Vec::new();
        while !bytes.is_empty() && (last || bytes.len() >= self.max()) {
            let (chunk, rest) = bytes.split_at(self.cut(bytes));
            chunks.push(chunk);
            bytes = rest;
        }
        chunks
    }
}

thread_local! {
    static COMPRESSOR: RefCell<zstd::zstd_safe::CCtx<'static>> = RefCell::default();
    static DECOMPRESSOR: RefCell<zstd::zstd_safe::DCtx<'static>> = RefCell::default();
}

/// Compresses where that pays, and encrypts. The same bytes always give the same result.
pub fn seal(keys: &Keys, plain: &[u8]) -> Vec<u8> {
    let mut sealed =
        Vec::with_capacity(NONCE + 1 + zstd::zstd_safe::compress_bound(plain.len()) + TAG);
    sealed.resize(NONCE + 1, ZSTD);
    let mut tail = std::io::Cursor::new(&mut sealed);
    tail.set_position(NONCE as u64 + 1);
    let pays = may_compress(plain)
        && COMPRESSOR
            .with_borrow_mut(|zstd| zstd.compress(&mut tail, plain, LEVEL))
            .is_ok_and(|length| length < plain.len() - plain.len() / 128);
    if !pays {
        sealed.truncate(NONCE);
        sealed.push(RAW);
        sealed.extend_from_slice(plain);
    }
    encrypt(keys, sealed)
}

/// Photos and films are most of a home's bytes and do not compress. Eight samples spread over a
/// large chunk tell so at a tenth of the cost of trying.
fn may_compress(plain: &[u8]) -> bool {
    const SAMPLE: usize = 4096;
    if plain.len() < 64 * SAMPLE {
        return !plain.is_empty();
    }
    let samples: Vec<&[u8]> =
        plain.chunks_exact(plain.len() / 8).map(|part| &part[..SAMPLE]).collect();
    let sample = samples.concat();
    let mut out = Vec::with_capacity(zstd::zstd_safe::compress_bound(sample.len()));
    COMPRESSOR
        .with_borrow_mut(|zstd| zstd.compress(&mut out, &sample, 1))
        .is_ok_and(|length| length < sample.len())
}

/// Seals without compressing, for bytes whose sealed length must be known.
pub fn seal_raw(keys: &Keys, plain: &[u8]) -> Vec<u8> {
    encrypt(keys, [&[0; NONCE][..], &[RAW], plain].concat())
}

fn encrypt(keys: &Keys, mut sealed: Vec<u8>) -> Vec<u8> {
    let (head, payload) = sealed.split_at_mut(NONCE);
    let nonce = keys.nonce(payload);
    head.copy_from_slice(&nonce);
    #[allow(clippy::expect_used, reason = "the cipher fails only past 256 GiB in one message")]
    let tag = (keys.cipher.encrypt_inout_detached(&nonce.into(), &[], payload.into()))
        .expect("a chunk is small");
    sealed.extend_from_slice(&tag);
    sealed
}

/// Decrypts in place, so that a chunk that was not compressed is never copied.
pub fn open<'a>(keys: &Keys, sealed: &'a mut [u8]) -> Result<Cow<'a, [u8]>> {
    let (nonce, rest) = sealed.split_first_chunk_mut::<NONCE>().ok_or(DAMAGED)?;
    let (payload, tag) = rest.split_last_chunk_mut::<TAG>().ok_or(DAMAGED)?;
    (keys.cipher.decrypt_inout_detached(
        &(*nonce).into(),
        &[],
        (&mut *payload).into(),
        &(*tag).into(),
    ))
    .map_err(|_| DAMAGED)?;
    match &*payload {
        [RAW, plain @ ..] => Ok(Cow::Borrowed(plain)),
        [ZSTD, packed @ ..] => decompress(packed).map(Cow::Owned),
        [encoding, ..] => {
            Err(FormatError::Newer { what: "a chunk", version: u32::from(*encoding) })
        }
        [] => Err(DAMAGED),
    }
}

/// Opens a chunk and checks that it is the one asked for.
pub fn open_as<'a>(keys: &Keys, id: ChunkId, sealed: &'a mut [u8]) -> Result<Cow<'a, [u8]>> {
    open(keys, sealed)
        .and_then(|plain| if keys.chunk_id(&plain) == id { Ok(plain) } else { Err(DAMAGED) })
}

pub fn decompress(packed: &[u8]) -> Result<Vec<u8>> {
    let length = zstd::zstd_safe::get_frame_content_size(packed).ok().flatten();
    let length = length.filter(|length| *length <= MAX_PLAIN as u64).ok_or(DAMAGED)?;
    let mut plain = Vec::with_capacity(length as usize);
    DECOMPRESSOR
        .with_borrow_mut(|zstd| zstd.decompress(&mut plain, packed))
        .map_err(|_| DAMAGED)?;
    Ok(plain)
}
