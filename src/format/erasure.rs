//! The erasure code: systematic Reed-Solomon over GF(2^8).
//!
//! A pack is coded into numbered *rows*, and any k different rows rebuild it. Rows 0 to k - 1 are
//! the *data rows*: the pack itself, cut into k pieces. The others are *parity rows*.
//!
//! The `reed-solomon-erasure` crate defines the code. `rusty_erasure` computes the same bytes with
//! vector instructions, and is used only if it passes a self-test against the first.
//!
//! Invariant: a row depends only on the pack, k and the row's number, so rows can be added later.

use std::sync::{LazyLock, OnceLock};

use bytes::Bytes;
use reed_solomon_erasure::galois_8::ReedSolomon;
use rusty_erasure::Matrix;

use super::{FormatError, Result};

/// The number of different rows that a pack has. They are numbered from 0.
pub const ROWS: usize = 255;
/// The highest k that the format allows.
pub const MAX_K: u8 = 100;

const DAMAGED: FormatError = FormatError::Damaged("a set of fragments");

/// An implementation of the code. Both give the same bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Codec {
    /// `reed-solomon-erasure`, the slow reference.
    Portable,
    /// `rusty_erasure`, which uses the processor's vector instructions.
    Vector,
}

/// Returns the fastest codec that is correct on this processor. The first call runs the self-test.
pub fn codec() -> Codec {
    static BEST: LazyLock<Codec> = LazyLock::new(choose_codec);
    *BEST
}

fn choose_codec() -> Codec {
    // The bytes are scrambled by a multiplicative hash. The length is prime, so rows need padding.
    let pack: Bytes = (0..4099u32).map(|i| (i.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    if [2, 5].into_iter().all(|k| vector_codec_is_correct(&pack, k)) {
        return Codec::Vector;
    }
    tracing::warn!(
        "vector erasure coding gives wrong results on this processor; using the portable code"
    );
    Codec::Portable
}

/// Checks that the vector codec encodes like the portable one, and that it decodes with the first
/// two data rows missing.
fn vector_codec_is_correct(pack: &Bytes, k: u8) -> bool {
    let reference_row = |row| Some((row, Codec::Portable.row(pack, k, row).ok()?));
    let rows: Vec<(u8, Bytes)> = (2..k + 2).filter_map(reference_row).collect();
    let encodes_alike =
        rows.iter().all(|(row, bytes)| Codec::Vector.row(pack, k, *row).as_ref() == Ok(bytes));
    encodes_alike
        && Codec::Vector.decode(&rows, k, pack.len()).is_ok_and(|decoded| decoded == *pack)
}

/// The length of each row of a pack: a k-th of the pack, rounded up.
pub fn row_length(pack_length: usize, k: u8) -> usize {
    pack_length.div_ceil(usize::from(k.max(1)))
}

/// Whether k and the row number are both within the format's limits.
pub(super) fn is_valid_row(k: u8, row: u8) -> bool {
    (1..=MAX_K).contains(&k) && usize::from(row) < ROWS
}

/// Returns one k-th of the pack. It shares the pack's memory, unless it runs past the end of the
/// pack and has to be padded with zeros.
fn data_row(pack: &Bytes, k: u8, row: u8) -> Bytes {
    let length = row_length(pack.len(), k);
    let start = (usize::from(row) * length).min(pack.len());
    if start + length <= pack.len() {
        return pack.slice(start..start + length);
    }
    let mut padded = pack[start..].to_vec();
    padded.resize(length, 0);
    padded.into()
}

fn data_rows(pack: &Bytes, k: u8) -> Vec<Bytes> {
    (0..k).map(|row| data_row(pack, k, row)).collect()
}

impl Codec {
    /// Computes one row of a pack.
    pub fn row(self, pack: &Bytes, k: u8, row: u8) -> Result<Bytes> {
        self.rows(pack, k, &[row])?.pop().ok_or(DAMAGED)
    }

    /// Computes several rows in one pass over the pack, and returns them in the order asked for.
    pub fn rows(self, pack: &Bytes, k: u8, rows: &[u8]) -> Result<Vec<Bytes>> {
        if !rows.iter().all(|row| is_valid_row(k, *row)) {
            return Err(DAMAGED);
        }
        // With k = 1 every row is the whole pack, so nothing needs computing.
        let is_data = |row: u8| row < k || k == 1;
        let parity_numbers: Vec<usize> =
            rows.iter().filter(|row| !is_data(**row)).map(|row| usize::from(*row)).collect();
        let mut parity = self.parity_rows(pack, k, &parity_numbers)?.into_iter();
        let take_row = |&row: &u8| {
            if is_data(row) {
                Ok(data_row(pack, k, row % k))
            } else {
                parity.next().map(Bytes::from).ok_or(DAMAGED)
            }
        };
        rows.iter().map(take_row).collect()
    }

    fn parity_rows(self, pack: &Bytes, k: u8, numbers: &[usize]) -> Result<Vec<Vec<u8>>> {
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        match self {
            Self::Vector => parity_vector(pack, k, numbers),
            Self::Portable => parity_portable(pack, k, numbers),
        }
    }

    /// Rebuilds a pack from exactly k different rows, each given with its number. A damaged row
    /// gives a wrong pack and no error, so the caller must check the pack's id.
    pub fn decode(self, rows: &[(u8, Bytes)], k: u8, pack_length: usize) -> Result<Vec<u8>> {
        let length = row_length(pack_length, k);
        let all_valid =
            rows.iter().all(|(row, bytes)| is_valid_row(k, *row) && bytes.len() == length);
        if !all_valid || rows.len() != usize::from(k) || length == 0 {
            return Err(DAMAGED);
        }
        let mut pack = match self {
            Self::Vector => decode_vector(rows, k, length)?,
            Self::Portable => decode_portable(rows, k)?,
        };
        pack.truncate(pack_length);
        Ok(pack)
    }
}

fn parity_vector(pack: &Bytes, k: u8, numbers: &[usize]) -> Result<Vec<Vec<u8>>> {
    let data = data_rows(pack, k);
    let length = row_length(pack.len(), k);
    let mut parity: Vec<Vec<u8>> = numbers.iter().map(|_| vec![0; length]).collect();
    let inputs: Vec<&[u8]> = data.iter().map(|row| &row[..]).collect();
    let mut outputs: Vec<&mut [u8]> = parity.iter_mut().map(Vec::as_mut_slice).collect();
    let factors = generator_matrix(k)?.select_rows(numbers).map_err(|_| DAMAGED)?;
    multiply(&factors, &inputs, &mut outputs)?;
    Ok(parity)
}

/// The portable library cannot skip rows, so this computes every parity row up to the highest
/// that is wanted.
fn parity_portable(pack: &Bytes, k: u8, numbers: &[usize]) -> Result<Vec<Vec<u8>>> {
    let data = data_rows(pack, k);
    let k = usize::from(k);
    let parity_count = numbers.iter().map(|row| row + 1 - k).max().unwrap_or(0);
    let mut parity = vec![vec![0; data[0].len()]; parity_count];
    let code = ReedSolomon::new(k, parity_count).map_err(|_| DAMAGED)?;
    code.encode_sep(&data, &mut parity).map_err(|_| DAMAGED)?;
    Ok(numbers.iter().map(|row| parity[row - k].clone()).collect())
}

/// Copies the data rows that are present into place, and computes only the missing ones.
fn decode_vector(rows: &[(u8, Bytes)], k: u8, length: usize) -> Result<Vec<u8>> {
    let present: Vec<usize> = rows.iter().map(|(row, _)| usize::from(*row)).collect();
    let mut pack = Vec::with_capacity(length * usize::from(k));
    for number in 0..k {
        match rows.iter().find(|(row, _)| *row == number) {
            Some((_, bytes)) => pack.extend_from_slice(bytes),
            None => pack.resize(pack.len() + length, 0),
        }
    }
    let (missing, mut gaps): (Vec<usize>, Vec<&mut [u8]>) =
        pack.chunks_mut(length).enumerate().filter(|(number, _)| !present.contains(number)).unzip();
    if !missing.is_empty() {
        // `encoding` turns the data rows into the present rows, so its inverse turns them back.
        let encoding = generator_matrix(k)?.select_rows(&present).map_err(|_| DAMAGED)?;
        let decoding = encoding.invert().map_err(|_| DAMAGED)?;
        let factors = decoding.select_rows(&missing).map_err(|_| DAMAGED)?;
        let inputs: Vec<&[u8]> = rows.iter().map(|(_, bytes)| &bytes[..]).collect();
        multiply(&factors, &inputs, &mut gaps)?;
    }
    Ok(pack)
}

fn decode_portable(rows: &[(u8, Bytes)], k: u8) -> Result<Vec<u8>> {
    let k = usize::from(k);
    // The library needs a place for every row up to the highest, and at least one parity row.
    let total = rows.iter().map(|(row, _)| usize::from(*row) + 1).fold(k + 1, usize::max);
    let mut all_rows = vec![None; total];
    for (row, bytes) in rows {
        all_rows[usize::from(*row)] = Some(bytes.to_vec());
    }
    let code = ReedSolomon::new(k, total - k).map_err(|_| DAMAGED)?;
    code.reconstruct_data(&mut all_rows).map_err(|_| DAMAGED)?;
    let data_rows = all_rows.into_iter().take(k).flatten();
    Ok(data_rows.flatten().collect())
}

/// Returns the matrix that turns the k data rows into all [`ROWS`] rows. It is built once for
/// each k.
fn generator_matrix(k: u8) -> Result<&'static Matrix> {
    static MATRICES: [OnceLock<Option<Matrix>>; MAX_K as usize + 1] =
        [const { OnceLock::new() }; _];
    let k = usize::from(k);
    let build = || rusty_erasure::compat::reed_solomon_erasure_matrix(k, ROWS - k).ok();
    let cached = MATRICES.get(k).ok_or(DAMAGED)?;
    cached.get_or_init(build).as_ref().ok_or(DAMAGED)
}

/// Computes the matrix product `outputs = factors × inputs`.
///
/// The library offers this only as encoding. So the factors are put under an identity matrix,
/// where they become the parity part of a code.
fn multiply(factors: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) -> Result<()> {
    let k = inputs.len();
    let identity = (0..k * k).map(|i| u8::from(i / k == i % k));
    let bytes = identity.chain(factors.as_bytes().iter().copied()).collect();
    let matrix = Matrix::from_bytes(k + outputs.len(), k, bytes).map_err(|_| DAMAGED)?;
    let coder = rusty_erasure::coder(matrix).map_err(|_| DAMAGED)?;
    coder.encode(inputs, outputs).map_err(|_| DAMAGED)
}
