//! A transport that also reaches this node itself. A guardian is usually one of the holders too,
//! and asks itself as it would ask any other.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::node::Node;
use crate::format::Installation;
use crate::format::code::Contact;
use crate::net::{NetError, Stream, Transport};

const PIPE_BYTES: usize = 256 << 10;

pub struct Loopback {
    node: Weak<Node>,
    serving: Mutex<JoinSet<()>>,
}

impl Loopback {
    pub fn new(node: &Arc<Node>) -> Arc<Self> {
        Arc::new(Self { node: Arc::downgrade(node), serving: Mutex::default() })
    }
}

#[async_trait::async_trait]
impl Transport for Loopback {
    async fn open(&self, to: &Contact) -> Result<Stream, NetError> {
        let node = self.node.upgrade().ok_or(NetError::Stalled)?;
        if to.installation != node.home.me.installation {
            return node.transport.open(to).await;
        }
        let (near, far) = tokio::io::duplex(PIPE_BYTES);
        let mut serving = self.serving.lock();
        while serving.try_join_next().is_some() {}
        if let Some(serve) = node.holder.accept(to.installation, Box::new(far.compat())) {
            serving.spawn(serve);
        }
        Ok(Box::new(near.compat()))
    }

    fn reset(&self, peer: Installation) {
        if let Some(node) = self.node.upgrade() {
            node.transport.reset(peer);
        }
    }

    fn could_reach(&self, to: &Contact) -> bool {
        self.node.upgrade().is_some_and(|node| node.transport.could_reach(to))
    }
}
