//! Whole clusters on virtual time and an in-memory network. Each run follows from its seed.

pub mod harness;

mod admission;
mod assembly;
mod chaos;
mod controls;
mod crowd;
mod decay;
mod failures;
mod feedback;
mod files;
mod gateway;
mod http_load;
mod live;
mod live_crowd;
mod moves;
mod options;
mod overload;
mod playback;
mod queue;
mod recording;
mod recovery;
mod repair;
mod roaming;
mod shared_links;
mod sharing;
mod starts;
mod takeover;
mod traces;
mod viewings;
mod writers;
