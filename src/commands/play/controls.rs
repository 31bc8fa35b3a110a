//! `play --controls`: a stream that takes a play control from each line of standard input.

use std::time::Duration;

use bytes::Bytes;
use cadmus::report::PlayerReport;
use cadmus::{Output, PlayCommand, Player, PlayerState};
use cadmus_protocol::{Error, Result};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Stdin};

use crate::commands::output::note;

/// How far the output runs ahead of its decoder, and so how long a control takes to show.
pub(super) const LEAD: Duration = Duration::from_millis(500);
const LONGEST_LINE: u64 = 256;

pub(super) struct Controlled {
    pub(super) player: Player,
    /// Nothing once it has ended.
    input: Option<BufReader<Stdin>>,
    line: Vec<u8>,
}

impl Controlled {
    pub(super) fn new(player: Player) -> Self {
        Self { player, input: Some(BufReader::new(tokio::io::stdin())), line: Vec::new() }
    }

    /// The next bytes. `None` at the end of the title, or when play is paused and standard input has closed.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(input) = self.input.as_mut().filter(|_| self.player.state() != PlayerState::Ended) {
            let mut input = input.take(LONGEST_LINE - self.line.len() as u64);
            let read = tokio::select! {
                biased;
                read = input.read_until(b'\n', &mut self.line) => read,
                output = self.player.next(), if self.player.state() == PlayerState::Playing => {
                    return Ok(output?.map(|output| output.data));
                }
            };
            read.map_err(|error| Error::Io(format!("cannot read the controls: {error}")))?;
            let line = std::mem::take(&mut self.line);
            if line.is_empty() {
                self.input = None;
            } else if line.len() as u64 == LONGEST_LINE {
                return Err(Error::Invalid(format!("a control is a line of under {LONGEST_LINE} bytes")));
            } else if let Some(output) = self.answer(String::from_utf8_lossy(&line).parse()).await {
                return Ok(Some(output.data));
            }
        }
        Ok(self.player.next().await?.map(|output| output.data))
    }

    /// Applies a control and reports the result. One that fails changes nothing, so it does not end play.
    async fn answer(&mut self, command: Result<PlayCommand>) -> Option<Output> {
        let outcome = async { self.player.obey(command?).await }.await;
        note(match &outcome {
            Ok(_) => json!(PlayerReport::from(&self.player)),
            Err(error) => json!({ "error": error.to_string() }),
        });
        outcome.ok().flatten()
    }
}
