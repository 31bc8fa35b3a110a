//! Sending a body so that a proxy can tell a slow gateway from a frozen one, and replace a dead one.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::Result;
use futures_util::stream::{self, LocalBoxStream};
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::sync::Semaphore;
use tokio::time::timeout;

/// A proxy takes a gateway that is silent for much longer for frozen.
const LONGEST: Duration = Duration::from_secs(3);
/// The most bytes that are gathered for one response.
const LARGEST: u64 = 16 << 20;
/// How many bytes are kept in hand for a silence, and how long each lasts.
const SPARE: usize = 32;
const DRIP: Duration = Duration::from_secs(2);

type Body = LocalBoxStream<'static, Result<Bytes>>;

/// The same bytes, with one now and then while `body` has none.
///
/// A player that has read ahead waits for as long again when the slack goes, and nginx cuts a response that is silent.
pub(super) fn never_silent(body: impl Stream<Item = Result<Bytes>> + 'static) -> Body {
    let step = |(mut body, mut spare): (Body, Bytes)| async move {
        let pieces = loop {
            match timeout(DRIP, body.next()).await {
                Ok(Some(Ok(mut bytes))) => {
                    let end = bytes.split_off(bytes.len().saturating_sub(SPARE));
                    // Copied, so that a few bytes do not keep a block in memory.
                    break [Ok(std::mem::replace(&mut spare, Bytes::copy_from_slice(&end))), Ok(bytes)];
                }
                Ok(Some(Err(error))) => break [Ok(std::mem::take(&mut spare)), Err(error)],
                Ok(None) if spare.is_empty() => return None,
                Ok(None) => break [Ok(std::mem::take(&mut spare)), Ok(Bytes::new())],
                Err(_) if spare.is_empty() => {}
                Err(_) => break [Ok(spare.split_to(1)), Ok(Bytes::new())],
            }
        };
        Some((stream::iter(pieces), (body, spare)))
    };
    let pieces = stream::unfold((body.fuse().boxed_local(), Bytes::new()), step).flatten();
    pieces.try_filter(|bytes| ready(!bytes.is_empty())).boxed_local()
}

/// Gives the `size` bytes of `body` back when all have come, or after a while. If `memory` is short, it does so at once.
///
/// A proxy can turn to another gateway only before it has the head. ffmpeg and mpv do not ask again for a segment that
/// breaks off, and cannot find their way into the next one.
pub(super) async fn until_whole(mut body: Body, size: u64, memory: Arc<Semaphore>) -> Result<Body> {
    let permit = (size <= LARGEST).then(|| memory.try_acquire_many_owned(size as u32));
    let Some(Ok(permit)) = permit else { return Ok(body) };
    let mut gathered = Vec::new();
    let gather = async {
        while let Some(bytes) = body.try_next().await? {
            gathered.push(Ok(bytes));
        }
        Result::<()>::Ok(())
    };
    let rest = match timeout(LONGEST, gather).await {
        Ok(outcome) => outcome.map(|()| None)?,
        Err(_) => Some(body),
    };
    let gathered = stream::iter(gathered).inspect(move |_| {
        let _held = &permit;
    });
    Ok(gathered.chain(stream::iter(rest).flatten()).boxed_local())
}

#[cfg(test)]
mod tests {
    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_body_that_rests_for_a_minute_is_never_silent_for_more_than_two_seconds() {
        let bytes = Vec::from_iter(0..=255);
        let rest = |(place, chunk): (usize, Vec<u8>)| async move {
            sleep(Duration::from_secs(if place == 0 { 0 } else { 60 })).await;
            Ok(Bytes::from(chunk))
        };
        let chunks = Vec::from_iter(bytes.chunks(125).map(<[u8]>::to_vec).enumerate());
        let mut body = never_silent(stream::iter(chunks).then(rest));
        let began = Instant::now();
        let mut received = Vec::new();
        while let Some(piece) = timeout(Duration::from_millis(2001), body.try_next()).await.unwrap().unwrap()
        {
            received.extend(piece);
        }
        assert_eq!((received, began.elapsed().as_secs()), (bytes, 120));
    }

    #[tokio::test(start_paused = true)]
    async fn the_head_waits_for_the_last_byte_but_not_for_long_nor_without_memory() {
        for (bytes, memory, waited) in [(2, 9, 1600), (5, 9, 3000), (2, 1, 0)] {
            let slowly = |byte: u8| async move {
                sleep(Duration::from_millis(800)).await;
                Ok(Bytes::from(vec![byte]))
            };
            let body = stream::iter(0..bytes).then(slowly).boxed_local();
            let semaphore = Arc::new(Semaphore::new(memory));
            let began = Instant::now();
            let body = until_whole(body, bytes.into(), semaphore.clone()).await.unwrap();
            assert_eq!(began.elapsed().as_millis(), waited);
            assert_eq!(semaphore.available_permits() < memory, waited > 0);
            assert_eq!(body.map_ok(Vec::from).try_concat().await.unwrap(), Vec::from_iter(0..bytes));
            assert_eq!(semaphore.available_permits(), memory);
        }
    }
}
