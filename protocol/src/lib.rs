//! What the parts of Cadmus say to each other: identifiers, attributes, striping arithmetic, the video
//! index, typed messages and their wire format.
//!
//! This crate does no I/O and holds no actor. Servers know each other only through [`messages`].

mod allowance;
mod block;
mod capability;
mod cluster;
pub mod codec;
mod error;
mod ids;
pub mod index;
mod layout;
mod message;
pub mod messages;
mod object;
mod pacing;
mod path;
mod quantity;
mod rate_profile;
mod read_table;
pub mod records;
mod refusal;
mod route;
mod start_set;
pub mod stored;
mod striping;
mod time;
mod timetable;

pub use allowance::{Allowance, Grant};
pub use block::{Block, BlockSize, Checksum};
pub use capability::{Capabilities, ClusterVersion};
pub use cluster::{ClusterMap, DiskInfo, DiskState, NodeInfo, NodeState, Services};
pub use error::{Error, Result};
pub use ids::{
    ActorId, BlockNo, ClientId, DiskNo, NodeId, ObjectId, Peer, ServerId, StreamId, ViewingId, VolumeId,
};
pub use layout::{Copies, FailureDomain, Layout};
pub use message::{ActorRef, Component, Message, Role, Roles, Tag, Traffic};
pub use object::{Entry, Health, Media, StoredFile, StripedObject, Timing};
pub use pacing::{Pacing, StreamPlan};
pub use path::ObjectPath;
pub use quantity::{BitRate, ByteSize, QuantityError, TimeSpan};
pub use rate_profile::{RateProfile, TimedBytes};
pub use read_table::{Read, ReadTable};
pub use refusal::{Refusal, Resource};
pub use route::{BlockList, Route, Step, Stop};
pub use start_set::StartSet;
pub use striping::{Arrangement, Striping};
pub use time::{ClusterTime, Cycle, CycleLength, UnixTime};
pub use timetable::{Speed, Timetable};
