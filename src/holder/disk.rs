//! A local disk as a holder. It uses the same request handler and protocol as a friend, over a
//! pipe inside this process, so the owner's code can treat the two alike.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::caller::Caller;
use super::handler::RequestHandler;
use super::reply::{Failure, finish_request, refuse};
use crate::format::code::Contact;
use crate::format::escape::shown_path;
use crate::format::pb::{self, RefusalCode};
use crate::format::signed::Certificate;
use crate::net::{NetError, Stream, Transport, wire};

/// The bytes that a pipe buffers in each direction.
const PIPE_CAPACITY: usize = 512 << 10;

/// A [`Transport`] whose streams all lead to the fragment store on one disk.
pub struct DiskHolder {
    pub handler: Arc<RequestHandler>,
    quota: u64,
    /// One task for each open stream. There is no limit here, because the callers are in this
    /// process and limit their own requests.
    tasks: Mutex<JoinSet<()>>,
}

impl DiskHolder {
    pub fn new(handler: Arc<RequestHandler>, quota: u64) -> Arc<Self> {
        Arc::new(Self { handler, quota, tasks: Mutex::default() })
    }

    pub fn quota(&self) -> u64 {
        self.quota
    }
}

/// Serves one request. Any valid certificate gives access to its own identity's data.
async fn serve(
    handler: &Arc<RequestHandler>,
    quota: u64,
    stream: &mut Stream,
) -> Result<(), Failure> {
    let request: pb::Request = wire::receive(stream, wire::MAX_FRAME).await?;
    let signed_certificate = request.certificate.unwrap_or_default();
    let certificate = Certificate::read(&signed_certificate)?;
    let caller = Caller {
        certificate,
        signed_certificate,
        owner: certificate.identity,
        quota,
        account: pb::Account::default(),
    };
    match request.ask {
        Some(ask) => handler.dispatch(caller, ask, stream).await,
        None => refuse(RefusalCode::Unsupported, "it takes no such request"),
    }
}

#[async_trait::async_trait]
impl Transport for DiskHolder {
    async fn open(&self, _: &Contact) -> Result<Stream, NetError> {
        let handler = self.handler.clone();
        let is_plugged_in = self.handler.env.work(move || handler.store.check()).await.is_ok();
        if !is_plugged_in {
            let path = shown_path(&self.handler.store.root());
            return Err(NetError::Unreachable(format!("it is not plugged in at {path}")));
        }
        let (owner_end, holder_end) = tokio::io::duplex(PIPE_CAPACITY);
        let handler = self.handler.clone();
        let quota = self.quota;
        let mut tasks = self.tasks.lock();
        // Finished tasks stay in the set until they are joined.
        while tasks.try_join_next().is_some() {}
        tasks.spawn(async move {
            let mut stream: Stream = Box::new(holder_end.compat());
            let outcome = serve(&handler, quota, &mut stream).await;
            finish_request(&mut stream, outcome).await;
        });
        Ok(Box::new(owner_end.compat()))
    }
}
