//! Every message, grouped by the actor that takes it.
//!
//! | tags | receiver |
//! |---|---|
//! | 0–99 | the runtime itself |
//! | 100–199 | [`names`]: name server |
//! | 200–299 | [`directory`]: directory server |
//! | 300–399 | [`files`]: file server |
//! | 400–499 | [`storage`]: storage server |
//! | 500–599 | [`admission`]: a node's admission controller |
//! | 600–699 | [`link`]: a node's link scheduler |
//! | 700–799 | [`stream`]: stream control factory, agent and client part |
//! | 800–899 | [`repair`]: the repair actor, and what it and operators ask of a file server |
//! | 900–999 | the catalog's Raft group, private to it |
//! | 1000–1019 | [`gateway`]: a gateway's directory of viewings |
//! | 1020–1049 | [`cluster_admission`]: shared links and the queue |
//!
//! The messages of [`recording`] go to three of these, with tags from the middle of their ranges. Those of
//! [`takeover`] go to the admission controller.

/// Makes a message's `stream` field name its tracing span.
macro_rules! about_stream {
    () => {
        fn stream(&self) -> Option<$crate::StreamId> {
            Some(self.stream)
        }
    };
}

pub mod admission;
pub mod cluster_admission;
pub mod directory;
pub mod files;
pub mod gateway;
pub mod link;
pub mod names;
pub mod recording;
pub mod repair;
pub mod storage;
pub mod stream;
pub mod takeover;
