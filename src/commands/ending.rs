//! How a command ends: its exit status, and the one line that says why.

use cadmus_protocol::Error;

/// A reason to stop that has its own exit status or message.
#[derive(Debug, thiserror::Error)]
pub(super) enum Stop {
    /// The arguments make no sense together.
    #[error("{0}")]
    Usage(&'static str),
    /// The process received this signal.
    #[error("interrupted")]
    Signal(i32),
    /// The reader of standard output closed the pipe.
    #[error("the output was closed")]
    OutputClosed,
    /// Part of the work failed, and the user has been told why.
    #[error("some of it failed")]
    Told,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Ending {
    pub(crate) status: i32,
    pub(crate) message: Option<String>,
}

impl From<anyhow::Result<()>> for Ending {
    fn from(result: anyhow::Result<()>) -> Self {
        let Err(error) = result else { return Self { status: 0, message: None } };
        let refused = error
            .chain()
            .any(|cause| matches!(cause.downcast_ref(), Some(Error::Refused(_) | Error::QueueFull)));
        let status = match error.downcast_ref() {
            Some(Stop::OutputClosed) => return Self { status: 0, message: None },
            Some(Stop::Signal(number)) => return Self { status: 128 + number, message: None },
            Some(Stop::Told) => return Self { status: 1, message: None },
            Some(Stop::Usage(_)) => 2,
            None if refused => 3,
            None => 1,
        };
        Self { status, message: Some(one_line(&error)) }
    }
}

/// An error and its causes, leaving out those that an outer message already quotes.
pub(super) fn one_line(error: &anyhow::Error) -> String {
    let mut line = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    printable(&line)
}

/// Escapes control characters, so that a name cannot break a line or drive the terminal.
pub(super) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

#[cfg(test)]
mod tests {
    use anyhow::Context;
    use cadmus_protocol::{NodeId, Refusal, Resource};

    use super::*;

    #[test]
    fn a_refusal_is_status_3_whatever_is_said_around_it() {
        let refusal =
            Refusal { node: NodeId(2), resource: Resource::Cpu, retry_after: None, contended: false };
        let ending = Ending::from(Err(Error::Refused(refusal)).context("two\nlines"));
        assert_eq!(ending.status, 3);
        assert!(ending.message.unwrap().starts_with(r"two\nlines: refused: this title needs more CPU"));
    }
}
