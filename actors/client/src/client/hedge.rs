//! Asking several servers of which any will do, without waiting long for a silent one.

use std::time::Duration;

use cadmus_protocol::{Error, Result};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::sleep;

/// Asks each of `choices` in turn until one succeeds, and returns every error if none does.
///
/// The next is asked as soon as one fails or `patience` has passed, and the earlier requests stay open. Each choice
/// that was asked before the one that succeeded is given to `overtaken`.
pub(crate) async fn first_success<C: Copy, T, F: Future<Output = Result<T>>>(
    choices: Vec<C>,
    patience: Duration,
    ask: impl Fn(C) -> F,
    overtaken: impl Fn(C),
) -> Result<T, Vec<Error>> {
    let mut open = FuturesUnordered::new();
    let mut errors = Vec::new();
    let mut asked = 0;
    loop {
        if let Some(choice) = choices.get(asked) {
            open.push(ask(*choice).map(move |answer| (asked, answer)));
            asked += 1;
        }
        tokio::select! {
            biased;
            answer = open.next() => match answer {
                Some((place, Ok(value))) => {
                    choices.into_iter().take(place).for_each(overtaken);
                    return Ok(value);
                }
                Some((_, Err(error))) => errors.push(error),
                None => return Err(errors),
            },
            () = sleep(patience), if asked < choices.len() => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use tokio::time::Instant;

    use super::*;

    /// Each server answers after so many milliseconds, with success or not. The patience is 100 ms.
    async fn ask(servers: &[(u64, bool)]) -> (Result<usize, usize>, u128, Vec<usize>) {
        let start = Instant::now();
        let overtaken = RefCell::new(Vec::new());
        let answer = |server: usize| async move {
            let (delay, succeeds) = servers[server];
            sleep(Duration::from_millis(delay)).await;
            if succeeds { Ok(server) } else { Err(Error::invalid("no")) }
        };
        let choices = (0..servers.len()).collect();
        let note = |server| overtaken.borrow_mut().push(server);
        let result = first_success(choices, Duration::from_millis(100), answer, note).await;
        (result.map_err(|errors| errors.len()), start.elapsed().as_millis(), overtaken.take())
    }

    #[tokio::test(start_paused = true)]
    async fn a_frozen_server_costs_only_the_patience() {
        assert_eq!(ask(&[(60_000, true), (10, true)]).await, (Ok(1), 110, vec![0]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_server_can_still_answer_first() {
        assert_eq!(ask(&[(150, true), (500, true)]).await, (Ok(0), 150, vec![]));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_moves_on_at_once_and_all_are_reported() {
        assert_eq!(ask(&[(5, false), (5, false), (5, false)]).await, (Err(3), 15, vec![]));
    }
}
