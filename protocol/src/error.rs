//! The error that every message can be answered with.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use crate::{BitRate, BlockNo, ObjectId, ObjectPath, Peer, Refusal, Role, ServerId, StreamId};

/// The result of a message.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request failed. It crosses the wire unchanged, so new variants go at the end.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Error {
    /// Nothing has this path.
    #[error("no such path: {0}")]
    NotFound(ObjectPath),
    /// The name is taken.
    #[error("{0} already exists")]
    AlreadyExists(ObjectPath),
    /// A directory was needed and this is a file.
    #[error("{0} is not a directory")]
    NotADirectory(ObjectPath),
    /// A file was needed and this is a directory.
    #[error("{0} is a directory")]
    IsADirectory(ObjectPath),
    /// The directory still holds something.
    #[error("the directory {0} is not empty")]
    NotEmpty(ObjectPath),
    /// Someone else is writing the file.
    #[error("{0} is being written by another client")]
    Conflict(ObjectPath),
    /// The request makes no sense or passes a limit.
    #[error("{0}")]
    Invalid(String),
    /// Admission control cannot carry the stream.
    #[error("refused: {0}")]
    Refused(Refusal),
    /// The file cannot be played as a stream.
    #[error("cannot be played: {0}")]
    NotPlayable(String),
    /// The node holds no reservation for the stream, or no longer does.
    #[error("no reservation for {0}")]
    UnknownStream(StreamId),
    /// A disk has no room.
    #[error("the disk {0} is full")]
    DiskFull(ServerId),
    /// A disk failed a read or a write.
    #[error("the disk {server} failed: {cause}")]
    Disk {
        /// Its storage server.
        server: ServerId,
        /// What the system reported.
        cause: String,
    },
    /// A server does not hold its piece of an object, or lacks a block of it.
    #[error("{server} lacks its part of {object}")]
    MissingPiece {
        /// The server.
        server: ServerId,
        /// The object.
        object: ObjectId,
    },
    /// A block does not match its checksum.
    #[error("block {block} on {server} does not match its checksum")]
    CorruptBlock {
        /// The server that has or received it.
        server: ServerId,
        /// The block.
        block: BlockNo,
    },
    /// The piece is being played, so it is not erased yet.
    #[error("{0} is in use")]
    InUse(ObjectId),
    /// Too much of the cluster is out of reach.
    #[error("{0}")]
    Unavailable(String),
    /// Stored data was written by a newer release.
    #[error("the {what} has format version {found}, and this release reads up to version {known}")]
    NewerFormat {
        /// The kind of data.
        what: String,
        /// Its version.
        found: u32,
        /// The newest version that this release reads.
        known: u32,
    },
    /// The sender's certificate does not allow the message.
    #[error("a certificate with the {role} role may not send {message}")]
    Forbidden {
        /// The sender's role.
        role: Role,
        /// The message's name.
        message: String,
    },
    /// No connection could be made, or it broke.
    #[error("cannot reach {peer}: {cause}")]
    Unreachable {
        /// The receiver.
        peer: Peer,
        /// What went wrong.
        cause: String,
    },
    /// No answer came before the deadline. The message may or may not have taken effect.
    #[error("{peer} did not answer {message} in time")]
    TimedOut {
        /// The receiver.
        peer: Peer,
        /// The message's name.
        message: String,
    },
    /// A bounded queue is full. The message had no effect.
    #[error("{0} has too many requests waiting")]
    Overloaded(Peer),
    /// The receiver runs no actor at that address.
    #[error("{peer} runs no actor that takes {message}")]
    NoSuchActor {
        /// The receiver.
        peer: Peer,
        /// The message's name.
        message: String,
    },
    /// Bytes could not be encoded or decoded.
    #[error("malformed data: {0}")]
    Malformed(String),
    /// A local file or pipe failed.
    #[error("{0}")]
    Io(String),
    /// A link that the viewer shares with others has no room for it.
    #[error("refused: not enough room on the link `{0}` for another stream")]
    LinkFull(String),
    /// A link that the viewer is behind could not carry the title even if nobody else used it.
    #[error("refused: this title needs {needed} of the link `{link}`, which has {budget} for streams")]
    LinkTooSlow {
        /// The link's name.
        link: String,
        /// The share that the title needs.
        needed: BitRate,
        /// What all shares together may have.
        budget: BitRate,
    },
    /// There is no room for another stream, nor for another who waits.
    #[error("refused: too many are waiting for room already")]
    QueueFull,
}

impl Error {
    /// An [`Error::Invalid`] that says `reason`.
    pub fn invalid(reason: impl Display) -> Self {
        Self::Invalid(reason.to_string())
    }

    /// Whether the message failed on the way, so that another server of the same kind, or a later try, may do.
    pub fn is_transport(&self) -> bool {
        matches!(
            self,
            Self::Unreachable { .. } | Self::TimedOut { .. } | Self::Overloaded(_) | Self::NoSuchActor { .. }
        )
    }
}
