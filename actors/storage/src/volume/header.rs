//! The first page of a volume, which says whose it is.

use cadmus_protocol::{Checksum, ServerId, VolumeId};

use bytes::{Buf, BufMut};

/// The version of the header, the tables and the layout of blocks.
pub(super) const FORMAT_VERSION: u32 = 2;

const MAGIC: &[u8; 16] = b"cadmus volume\n\0\0";
/// The length without the checksum. All of it is in one sector, so a crash leaves it old or new.
const BODY: usize = 44;

/// A volume's identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct VolumeHeader {
    pub(super) version: u32,
    pub(super) cluster: u64,
    pub(super) server: ServerId,
    pub(super) id: VolumeId,
    /// False until the tables have been made.
    pub(super) is_complete: bool,
}

/// What the start of a medium holds.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum FirstPage {
    Blank,
    Foreign,
    Newer(u32),
    Corrupt,
    Volume(VolumeHeader),
}

impl VolumeHeader {
    pub(super) fn encode(self, page: &mut [u8]) {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(self.version);
        bytes.put_u64_le(self.cluster);
        bytes.put_u64_le(self.id.0);
        bytes.put_u32_le(self.server.node.0);
        bytes.put_u16_le(self.server.disk.0);
        bytes.put_u16_le(self.is_complete.into());
        bytes.put_u32_le(Checksum::of(&bytes).0);
        page.fill(0);
        page[..bytes.len()].copy_from_slice(&bytes);
    }

    pub(super) fn decode(start: &[u8]) -> FirstPage {
        let Some(mut fields) = start.strip_prefix(MAGIC).filter(|_| start.len() >= BODY + 4) else {
            return if start.iter().all(|&byte| byte == 0) { FirstPage::Blank } else { FirstPage::Foreign };
        };
        let version = fields.get_u32_le();
        if version > FORMAT_VERSION {
            return FirstPage::Newer(version);
        }
        let header = Self {
            version,
            cluster: fields.get_u64_le(),
            id: VolumeId(fields.get_u64_le()),
            server: ServerId::new(fields.get_u32_le(), fields.get_u16_le()),
            is_complete: fields.get_u16_le() != 0,
        };
        if fields.get_u32_le() == Checksum::of(&start[..BODY]).0 {
            FirstPage::Volume(header)
        } else {
            FirstPage::Corrupt
        }
    }
}
