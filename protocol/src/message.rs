//! What makes a type a message: its receiver, its reply, who may send it and how it travels.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use bytes::Bytes;
use derive_more::Display;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{ActorId, Capabilities, Error, NodeId, Peer, StreamId};

/// A kind of actor, named by a marker type so that an address accepts only that actor's messages.
pub trait Component: Send + Sync + 'static {}

/// A request to one kind of actor.
pub trait Message: Serialize + DeserializeOwned + Send + 'static {
    /// The kind of actor that takes it.
    type To: Component;
    /// The answer, if it succeeds.
    type Reply: Serialize + DeserializeOwned + Send + 'static;
    /// Its number on the wire.
    const TAG: Tag;
    /// Its name in errors and logs.
    const NAME: &'static str;
    /// Who may send it.
    const SENDERS: Roles;

    /// How it and its reply rank on a connection.
    fn traffic(&self) -> Traffic {
        Traffic::Control
    }

    /// What its receiver needs in order to decode this value. It is not sent to one that lacks any of that.
    fn needs(&self) -> Capabilities {
        Capabilities::NONE
    }

    /// The stream that it concerns, which names its tracing span on both nodes.
    fn stream(&self) -> Option<StreamId> {
        None
    }

    /// The bytes that travel beside the encoded message.
    fn payload(&mut self) -> Option<&mut Bytes> {
        None
    }

    /// The bytes that travel beside the encoded reply.
    fn reply_payload(_reply: &mut Self::Reply) -> Option<&mut Bytes> {
        None
    }
}

/// A message type's number on the wire.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tag(pub u16);

/// How a message ranks against others on one connection. Greater goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Traffic {
    /// Blocks with no deadline.
    Bulk,
    /// Blocks of admitted streams.
    RealTime,
    /// Small messages.
    Control,
}

/// What a certificate allows. Each role may do all that the ones before it may.
#[derive(Clone, Copy, Debug, Display, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Role {
    /// Lists, reads and plays.
    #[display("viewer")]
    Viewer,
    /// Also imports, renames and erases.
    #[display("writer")]
    Writer,
    /// Also changes the cluster.
    #[display("admin")]
    Admin,
    /// A member of the cluster.
    #[display("node")]
    Node,
}

impl FromStr for Role {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        [Self::Viewer, Self::Writer, Self::Admin, Self::Node]
            .into_iter()
            .find(|role| role.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| {
                Error::Invalid(format!("`{text}` is not a role: choose viewer, writer, admin or node"))
            })
    }
}

/// The roles that may send a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Roles {
    least: Role,
}

impl Roles {
    /// Every certificate of the cluster.
    pub const ALL: Self = Self { least: Role::Viewer };
    /// Writers, admins and nodes.
    pub const WRITERS: Self = Self { least: Role::Writer };
    /// Admins and nodes.
    pub const ADMINS: Self = Self { least: Role::Admin };
    /// Nodes alone.
    pub const NODES: Self = Self { least: Role::Node };

    /// Whether `role` is one of them.
    pub fn contains(self, role: Role) -> bool {
        role >= self.least
    }
}

/// Where an actor of kind `C` runs. It can be put in a message; the runtime turns it into an address.
#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct ActorRef<C: Component> {
    /// The process.
    pub peer: Peer,
    /// The actor within it.
    pub actor: ActorId,
    kind: PhantomData<C>,
}

impl<C: Component> ActorRef<C> {
    /// Actor `actor` of `peer`.
    pub fn new(peer: Peer, actor: ActorId) -> Self {
        Self { peer, actor, kind: PhantomData }
    }

    /// The one actor of this kind on `node`.
    pub fn on(node: NodeId) -> Self {
        Self::new(Peer::Node(node), ActorId::SOLE)
    }
}

impl<C: Component> Clone for ActorRef<C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C: Component> Copy for ActorRef<C> {}

impl<C: Component> PartialEq for ActorRef<C> {
    fn eq(&self, other: &Self) -> bool {
        (self.peer, self.actor) == (other.peer, other.actor)
    }
}

impl<C: Component> Eq for ActorRef<C> {}

impl<C: Component> fmt::Debug for ActorRef<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.peer, self.actor)
    }
}

/// Declares a kind of actor.
#[macro_export]
macro_rules! component {
    ($(#[$doc:meta])* $visibility:vis $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug)]
        $visibility enum $name {}

        impl $crate::Component for $name {}
    };
}

/// Implements [`Message`]: `message!(tag: Type => Receiver, Reply, SENDERS)`, with overriding methods in braces.
#[macro_export]
macro_rules! message {
    ($tag:literal: $name:ident => $to:ty, $reply:ty, $senders:ident $({ $($method:item)* })?) => {
        impl $crate::Message for $name {
            type To = $to;
            type Reply = $reply;
            const TAG: $crate::Tag = $crate::Tag($tag);
            const NAME: &'static str = stringify!($name);
            const SENDERS: $crate::Roles = $crate::Roles::$senders;
            $($($method)*)?
        }
    };
}
