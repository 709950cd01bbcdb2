//! A friend that answers wrongly: an honest holder, behind something that rewrites the exchange.

use std::time::Duration;

use futures::{AsyncReadExt, AsyncWriteExt};
use tokio_util::compat::TokioAsyncReadCompatExt;

use crate::format::pb::{self, reply::Answer, request::Ask};
use crate::net::{NetError, Stream, wire};

#[derive(Debug, Clone, PartialEq)]
pub enum Mischief {
    /// These meddle with fragments and proofs, and leave the rest alone.
    WrongBytes,
    CutShort,
    Stalls,
    Trickles,
    /// Gives the fragment with this key, whichever was asked for.
    OtherFragment(Vec<u8>),
    /// These meddle with every reply.
    Oversized,
    Garbage,
    EndlessListing,
    ListingCutShort,
    /// Says that it is getting a fragment, for ever.
    EndlessProgress,
    /// Acknowledges fragments and keeps none.
    KeepsNothing,
}

pub fn intercept(mischief: Mischief, honest: Stream) -> Stream {
    let (near, far) = tokio::io::duplex(64 << 10);
    tokio::spawn(meddle(mischief, Box::new(far.compat()), honest));
    Box::new(near.compat())
}

async fn say(stream: &mut Stream, answer: Answer) -> Result<(), NetError> {
    wire::send(stream, &pb::Reply { answer: Some(answer) }).await
}

async fn meddle(
    mischief: Mischief,
    mut victim: Stream,
    mut honest: Stream,
) -> Result<(), NetError> {
    let mut request: pb::Request = wire::receive(&mut victim, wire::MAX_FRAME).await?;
    let is_about_data = matches!(request.ask, Some(Ask::Get(_) | Ask::Prove(_)));
    let page = |pack: u8| {
        Answer::Listing(pb::Listing {
            fragments: [&[pack; 32][..], &[1, 0]].concat().repeat(20_000),
            ..Default::default()
        })
    };
    match (&mischief, &mut request.ask) {
        (Mischief::Oversized, _) => loop {
            victim.write_all(&[0xff; 4096]).await?;
        },
        (Mischief::Garbage, _) => {
            return Ok(victim.write_all(&[0, 0, 0, 3, 0xff, 0xff, 0xff]).await?);
        }
        (Mischief::EndlessListing, Some(Ask::List(_))) => loop {
            say(&mut victim, page(1)).await?;
        },
        (Mischief::ListingCutShort, Some(Ask::List(_))) => {
            return say(&mut victim, Answer::Listing(pb::Listing::default())).await;
        }
        (Mischief::EndlessProgress, Some(Ask::Put(_))) => loop {
            say(&mut victim, Answer::Proceed(0)).await?;
            tokio::time::sleep(Duration::from_secs(1)).await;
        },
        (Mischief::KeepsNothing, Some(Ask::Put(_))) => {
            return say(&mut victim, Answer::Done(pb::Nothing {})).await;
        }
        (Mischief::OtherFragment(key), Some(Ask::Get(get))) => get.key.clone_from(key),
        _ => {}
    }
    wire::send(&mut honest, &request).await?;
    if !is_about_data {
        let _ = tokio::io::copy_bidirectional(
            &mut tokio_util::compat::FuturesAsyncReadCompatExt::compat(victim),
            &mut tokio_util::compat::FuturesAsyncReadCompatExt::compat(honest),
        )
        .await;
        return Ok(());
    }
    let mut reply = Vec::new();
    honest.read_to_end(&mut reply).await?;
    let cut = reply.len().saturating_sub(20);
    let (start, end) = reply.split_at_mut(cut);
    victim.write_all(start).await?;
    match mischief {
        Mischief::WrongBytes => end.iter_mut().for_each(|byte| *byte ^= 1),
        Mischief::CutShort => return Ok(()),
        Mischief::Stalls => tokio::time::sleep(Duration::from_secs(86_400)).await,
        _ => {}
    }
    for byte in end {
        victim.write_all(&[*byte]).await?;
        if mischief == Mischief::Trickles {
            tokio::time::sleep(Duration::from_secs(30)).await;
        }
    }
    Ok(())
}
