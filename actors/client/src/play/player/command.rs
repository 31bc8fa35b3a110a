//! Play controls as words, for the command line and the gateway.

use std::str::FromStr;
use std::time::Duration;

use cadmus_protocol::{Error, Result, TimeSpan};

use super::controls::Player;
use super::motion::Motion;
use super::output::Output;

/// One of a [`Player`]'s controls. It is written `pause`, `resume`, `step`, `seek TIME`, `speed X`, `scan X`, `stop`
/// or `return`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PlayCommand {
    /// [`Player::pause`].
    Pause,
    /// [`Player::resume`].
    Resume,
    /// [`Player::step`].
    Step,
    /// [`Player::seek`].
    Seek(Duration),
    /// [`Player::set_motion`].
    Move(Motion),
    /// [`Player::stop`].
    Stop,
    /// [`Player::stop_and_return`].
    Return,
}

impl FromStr for PlayCommand {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match Vec::from_iter(text.to_ascii_lowercase().split_whitespace())[..] {
            ["pause"] => Self::Pause,
            ["resume"] => Self::Resume,
            ["step"] => Self::Step,
            ["seek", time] => Self::Seek(time.parse::<TimeSpan>().map_err(Error::invalid)?.0),
            [word @ ("speed" | "scan"), factor] => Self::Move(Motion::new(factor.parse()?, word == "scan")?),
            ["stop"] => Self::Stop,
            ["return"] => Self::Return,
            _ => {
                return Err(Error::invalid(
                    "a control is pause, resume, step, seek TIME, speed X, scan X, stop or return",
                ));
            }
        })
    }
}

impl Player {
    /// Carries out `command`. Only a step has an output of its own.
    pub async fn obey(&mut self, command: PlayCommand) -> Result<Option<Output>> {
        match command {
            PlayCommand::Step => return self.step().await,
            PlayCommand::Pause => self.pause().await?,
            PlayCommand::Resume => self.resume().await?,
            PlayCommand::Seek(time) => self.seek(time).await?,
            PlayCommand::Move(motion) => self.set_motion(motion).await?,
            PlayCommand::Stop => self.stop().await?,
            PlayCommand::Return => self.stop_and_return().await?,
        }
        Ok(None)
    }
}
