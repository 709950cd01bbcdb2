//! A friend that answers wrongly: a proxy in front of an honest holder rewrites the exchange.

use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use tokio_util::compat::TokioAsyncReadCompatExt;

use crate::format::pb::{self, reply::Answer, request::Ask};
use crate::net::{NetError, Stream, wire};

/// How a faulty holder misbehaves. The first five affect only fragments and proofs.
#[derive(Debug, Clone, PartialEq)]
pub enum Fault {
    /// Flips a bit in each of the last bytes of the reply.
    WrongBytes,
    /// Closes the stream just before the end of the reply.
    CutShort,
    /// Waits a day just before the end of the reply.
    Stalls,
    /// Sends the end of the reply at one byte every 30 seconds.
    Trickles,
    /// Gives the fragment with this key, whichever was asked for.
    OtherFragment(Vec<u8>),
    /// Answers every request with a frame that is too long.
    Oversized,
    /// Answers every request with a frame that cannot be decoded.
    Garbage,
    /// Sends pages of a listing for ever.
    EndlessListing,
    /// Sends one empty page of a listing, and closes the stream.
    ListingCutShort,
    /// Says that it is getting a fragment, for ever.
    EndlessProgress,
    /// Acknowledges fragments and keeps none.
    KeepsNothing,
}

/// Returns a stream to the same holder as `honest`, on which the holder shows `fault`.
pub fn intercept(fault: Fault, honest: Stream) -> Stream {
    let (near, far) = tokio::io::duplex(64 << 10);
    tokio::spawn(proxy(fault, Box::new(far.compat()), honest));
    Box::new(near.compat())
}

async fn send_answer(stream: &mut Stream, answer: Answer) -> Result<(), NetError> {
    wire::send(stream, &pb::Reply { answer: Some(answer) }).await
}

async fn proxy(fault: Fault, mut client: Stream, mut honest: Stream) -> Result<(), NetError> {
    let mut request: pb::Request = wire::receive(&mut client, wire::MAX_FRAME).await?;
    let is_about_data = matches!(request.ask, Some(Ask::Get(_) | Ask::Prove(_)));
    let page = |pack: u8| {
        Answer::Listing(pb::Listing {
            fragments: [&[pack; 32][..], &[1, 0]].concat().repeat(20_000),
            ..Default::default()
        })
    };
    match (&fault, &mut request.ask) {
        (Fault::Oversized, _) => loop {
            client.write_all(&[0xff; 4096]).await?;
        },
        (Fault::Garbage, _) => {
            return Ok(client.write_all(&[0, 0, 0, 3, 0xff, 0xff, 0xff]).await?);
        }
        (Fault::EndlessListing, Some(Ask::List(_))) => loop {
            send_answer(&mut client, page(1)).await?;
        },
        (Fault::ListingCutShort, Some(Ask::List(_))) => {
            return send_answer(&mut client, Answer::Listing(pb::Listing::default())).await;
        }
        (Fault::EndlessProgress, Some(Ask::Put(_))) => loop {
            send_answer(&mut client, Answer::Proceed(0)).await?;
            tokio::time::sleep(Duration::from_secs(1)).await;
        },
        (Fault::KeepsNothing, Some(Ask::Put(_))) => {
            return send_answer(&mut client, Answer::Done(pb::Nothing {})).await;
        }
        (Fault::OtherFragment(key), Some(Ask::Get(get))) => get.key.clone_from(key),
        _ => {}
    }
    wire::send(&mut honest, &request).await?;
    if !is_about_data {
        let _ = tokio::io::copy_bidirectional(
            &mut tokio_util::compat::FuturesAsyncReadCompatExt::compat(client),
            &mut tokio_util::compat::FuturesAsyncReadCompatExt::compat(honest),
        )
        .await;
        return Ok(());
    }
    spoil_reply(fault, client, honest).await
}

/// Passes the holder's reply on, with the fault applied to its last 20 bytes.
async fn spoil_reply(fault: Fault, mut client: Stream, mut honest: Stream) -> Result<(), NetError> {
    let mut reply = Vec::new();
    honest.read_to_end(&mut reply).await?;
    let cut = reply.len().saturating_sub(20);
    let (start, end) = reply.split_at_mut(cut);
    client.write_all(start).await?;
    match fault {
        Fault::WrongBytes => {
            for byte in end.iter_mut() {
                *byte ^= 1;
            }
        }
        Fault::CutShort => return Ok(()),
        Fault::Stalls => tokio::time::sleep(Duration::from_secs(86_400)).await,
        _ => {}
    }
    for byte in end {
        client.write_all(&[*byte]).await?;
        if fault == Fault::Trickles {
            tokio::time::sleep(Duration::from_secs(30)).await;
        }
    }
    Ok(())
}
