//! A disk as a holder: the same desk and protocol, over a pipe in this process.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::handler::{RequestHandler, conclude};
use super::{Caller, Failure, refuse};
use crate::format::code::Contact;
use crate::format::escape::shown_path;
use crate::format::pb::{self, RefusalCode};
use crate::format::signed::Certificate;
use crate::net::{NetError, Stream, Transport, wire};

const PIPE: usize = 512 << 10;

pub struct DiskHolder {
    pub handler: Arc<RequestHandler>,
    quota: u64,
    /// Each has a caller at the other end of its pipe, and callers bound their requests.
    serving: Mutex<JoinSet<()>>,
}

impl DiskHolder {
    pub fn new(handler: Arc<RequestHandler>, quota: u64) -> Arc<Self> {
        Arc::new(Self { handler, quota, serving: Mutex::default() })
    }

    pub fn quota(&self) -> u64 {
        self.quota
    }
}

async fn serve(
    handler: &Arc<RequestHandler>,
    quota: u64,
    stream: &mut Stream,
) -> Result<(), Failure> {
    let request: pb::Request = wire::receive(stream, wire::MAX_FRAME).await?;
    let signed = request.certificate.unwrap_or_default();
    let certificate = Certificate::read(&signed)?;
    let caller = Caller {
        certificate,
        signed,
        owner: certificate.identity,
        quota,
        account: pb::Account::default(),
    };
    match request.ask {
        Some(ask) => handler.answer(caller, ask, stream).await,
        None => refuse(RefusalCode::Unsupported, "it takes no such request"),
    }
}

#[async_trait::async_trait]
impl Transport for DiskHolder {
    async fn open(&self, _: &Contact) -> Result<Stream, NetError> {
        let (handler, quota) = (self.handler.clone(), self.quota);
        let probe = handler.clone();
        if handler.env.work(move || probe.store.check()).await.is_err() {
            return Err(NetError::Unreachable(format!(
                "it is not plugged in at {}",
                shown_path(&handler.store.root)
            )));
        }
        let (near, far) = tokio::io::duplex(PIPE);
        let mut serving = self.serving.lock();
        while serving.try_join_next().is_some() {}
        serving.spawn(async move {
            let mut stream: Stream = Box::new(far.compat());
            let outcome = serve(&handler, quota, &mut stream).await;
            conclude(&mut stream, outcome).await;
        });
        Ok(Box::new(near.compat()))
    }
}
