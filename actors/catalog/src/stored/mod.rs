//! The rows of a snapshot, in each of their versions. A snapshot has the lowest version that the cluster's allows.

pub(crate) mod v1;
pub(crate) mod v2;
