//! Sends each kind of authorised request to the code that serves it.

use std::sync::Arc;

use super::caller::Caller;
use super::handler::RequestHandler;
use super::reply::{Failure, refuse, reply};
use crate::format::pb::{RefusalCode, request::Ask};
use crate::net::Stream;

impl RequestHandler {
    /// Serves one request and sends its answer. A refusal is returned for the caller to send.
    pub(super) async fn dispatch(
        self: &Arc<Self>,
        caller: Caller,
        ask: Ask,
        stream: &mut Stream,
    ) -> Result<(), Failure> {
        let answer = match ask {
            // These two send several messages, so they reply for themselves.
            Ask::List(list) => return self.list(caller, list, stream).await,
            Ask::Get(get) => return self.get_fragment(&caller, get, stream).await,

            Ask::Hello(hello) => self.hello(caller, hello).await?,
            Ask::GetRecord(key) => self.get_record(caller.owner, &key).await?,
            Ask::Prove(prove) => self.prove(caller.owner, prove).await?,
            Ask::Put(header) => self.put_fragment(caller, header, stream).await?,
            Ask::PutRecord(record) => self.put_record(caller, record).await?,

            Ask::Delete(_) | Ask::Undelete(_) | Ask::Brief(_) if caller.is_guardian() => {
                return refuse(RefusalCode::Forbidden, "a guardian may only read and add");
            }
            Ask::Delete(delete) => self.delete(caller, delete).await?,
            Ask::Undelete(keys) => self.undelete(caller, keys).await?,
            Ask::Brief(length) => self.put_brief(caller, length as usize, stream).await?,

            _ => return refuse(RefusalCode::Unsupported, "it takes no such request"),
        };
        reply(stream, answer).await
    }
}
