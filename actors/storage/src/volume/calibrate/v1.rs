//! Version 1 of a disk's stored calibration.

use cadmus_protocol::stored::Versioned;
use serde::{Deserialize, Serialize};

use crate::disk::DiskProfile;

#[derive(Serialize, Deserialize)]
pub(super) struct StoredProfile(pub(super) DiskProfile);

impl Versioned for StoredProfile {
    const NAME: &'static str = "disk calibration";
    const VERSION: u32 = 1;
    type Previous = Self;
}
