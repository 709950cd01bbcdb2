//! The read-only things that all the threads of a scan share.

use std::sync::Arc;

use crate::format::chunk::Chunker;
use crate::format::keys::Keys;
use crate::store::env::Env;
use crate::sys::Source;

pub struct Context {
    pub env: Arc<Env>,
    pub keys: Arc<Keys>,
    /// The folder that is scanned.
    pub source: Arc<dyn Source>,
    /// Cuts the contents of files into chunks.
    pub file_chunker: Chunker,
    /// Cuts the encoded entries of directories into chunks.
    pub directory_chunker: Chunker,
}

impl Context {
    pub fn new(env: Arc<Env>, keys: Arc<Keys>, source: Arc<dyn Source>) -> Self {
        let file_chunker = Chunker::new(&keys, env.sizes.chunk);
        let directory_chunker = Chunker::new(&keys, env.sizes.directory_chunk);
        Self { env, keys, source, file_chunker, directory_chunker }
    }
}
