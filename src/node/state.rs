//! The folder in which a node keeps what must outlast its disks.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use cadmus_client::PutOptions;
use cadmus_protocol::{DiskNo, VolumeId};

use super::NodeError;
use super::record::v1::Identity;
use super::record::{self, Record, Unreadable};
use crate::config::NodeConfig;

/// An open state folder, which no other process can open meanwhile.
pub(super) struct StateFolder {
    path: PathBuf,
    identity: Identity,
    _lock: File,
}

impl StateFolder {
    pub(super) fn open(config: &NodeConfig) -> Result<Self, NodeError> {
        let path = config.state.clone();
        let lock =
            fs::create_dir_all(&path).and_then(|()| File::create(path.join("lock"))).map_err(fault(&path))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(NodeError::Running(path)),
            Err(TryLockError::Error(cause)) => return Err(fault(&path)(cause)),
        }
        let cluster = config.credentials.cluster();
        let node = config.id;
        let mut folder =
            Self { path, identity: Identity { cluster, node, volumes: BTreeMap::new() }, _lock: lock };
        let owner = match folder.read::<Identity>()? {
            None => return folder.write(&folder.identity).map(|()| folder),
            Some(found) if found.cluster != cluster => "a node of another cluster".to_owned(),
            Some(found) if found.node != node => found.node.to_string(),
            Some(found) => {
                folder.identity = found;
                return Ok(folder);
            }
        };
        Err(fault(&folder.path)(format!(
            "this state folder belongs to {owner}; check `state` and the certificates"
        )))
    }

    pub(super) fn catalog(&self) -> PathBuf {
        self.path.join("catalog")
    }

    /// The folder in which uploads wait to be indexed, without those that a crash left there.
    pub(super) fn spool(&self) -> Result<PathBuf, NodeError> {
        let spool = self.path.join("spool");
        fs::create_dir_all(&spool).map_err(fault(&spool))?;
        for entry in fs::read_dir(&spool).map_err(fault(&spool))? {
            let entry = entry.map_err(fault(&spool))?;
            // The folder may be a link to a larger disk, where other files are none of the node's business.
            if entry.file_name().to_string_lossy().starts_with(PutOptions::SPOOL_PREFIX) {
                fs::remove_file(entry.path()).map_err(fault(&entry.path()))?;
            }
        }
        Ok(spool)
    }

    pub(super) fn volume_on(&self, disk: DiskNo) -> Option<VolumeId> {
        self.identity.volumes.get(&disk).copied()
    }

    pub(super) fn remember_volume(&mut self, disk: DiskNo, volume: VolumeId) -> Result<(), NodeError> {
        if self.identity.volumes.insert(disk, volume) == Some(volume) {
            Ok(())
        } else {
            self.write(&self.identity)
        }
    }

    /// A damaged record that can be made anew is set aside, and reads as absent.
    pub(super) fn read<T: Record>(&self) -> Result<Option<T>, NodeError> {
        let path = self.path.join(T::FILE);
        let bytes = match fs::read(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(fault(&path))?,
        };
        match record::decode(&bytes) {
            Ok((record, true)) => Ok(Some(record)),
            Ok((record, false)) => {
                // A full disk must not keep the node from starting, and the next start tries again.
                if let Err(error) = self.write(&record) {
                    tracing::warn!("cannot add a checksum to {error}");
                }
                Ok(Some(record))
            }
            Err(Unreadable::Newer(error)) => Err(fault(&path)(error)),
            Err(Unreadable::Damaged(cause)) if T::IS_DISPOSABLE => {
                tracing::warn!("{} is damaged ({cause}); it is set aside and made anew", path.display());
                fs::rename(&path, path.with_added_extension("damaged")).map(|()| None).map_err(fault(&path))
            }
            Err(Unreadable::Damaged(cause)) => Err(fault(&path)(format!(
                "the file is damaged ({cause}); check that every disk is mounted, and remove it to have it made anew"
            ))),
        }
    }

    /// Replaces the record, so that a crash leaves either the old one or the new.
    pub(super) fn write<T: Record>(&self, record: &T) -> Result<(), NodeError> {
        let path = self.path.join(T::FILE);
        let draft = path.with_extension("new");
        let replace = || -> io::Result<()> {
            let mut file = File::create(&draft)?;
            file.write_all(record::encode(record)?.as_bytes())?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            File::open(&self.path)?.sync_all()
        };
        replace().map_err(fault(&path))
    }
}

fn fault<E: Display>(path: &Path) -> impl FnOnce(E) -> NodeError {
    move |cause| NodeError::State { path: path.to_owned(), cause: cause.to_string() }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::NodeId;
    use cadmus_runtime::Authority;

    use super::*;
    use crate::config::Hardware;

    fn config(authority: &Authority, id: u32, folder: &Path) -> NodeConfig {
        let credentials = authority.issue_node(NodeId(id)).unwrap();
        NodeConfig::new(
            NodeId(id),
            credentials,
            "127.0.0.1:7400".parse().unwrap(),
            folder.to_owned(),
            &Hardware::default(),
        )
    }

    fn refusal(config: &NodeConfig) -> String {
        StateFolder::open(config).err().expect("the folder opened").to_string()
    }

    #[test]
    fn a_folder_remembers_its_volumes_and_opens_only_for_its_own_node() {
        let folder = tempfile::tempdir().unwrap();
        let authority = Authority::generate().unwrap();
        let own = config(&authority, 1, folder.path());
        let mut state = StateFolder::open(&own).unwrap();
        state.remember_volume(DiskNo(2), VolumeId(u64::MAX)).unwrap();
        assert!(refusal(&own).contains("already running"));
        drop(state);

        assert!(refusal(&config(&authority, 2, folder.path())).contains("belongs to node-1"));
        assert!(
            refusal(&config(&Authority::generate().unwrap(), 1, folder.path())).contains("another cluster")
        );
        let state = StateFolder::open(&own).unwrap();
        assert_eq!(
            [state.volume_on(DiskNo(1)), state.volume_on(DiskNo(2))],
            [None, Some(VolumeId(u64::MAX))]
        );
    }

    #[test]
    fn a_newer_or_damaged_record_is_refused_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let config = config(&Authority::generate().unwrap(), 1, folder.path());
        for (text, cause) in [(r#"{"version": 2, "owner": []}"#, "format version 2"), ("{", "damaged")] {
            fs::write(folder.path().join("identity.json"), text).unwrap();
            let refusal = refusal(&config);
            assert!(refusal.contains("identity.json") && refusal.contains(cause), "{refusal}");
        }
    }

    #[test]
    fn no_flipped_bit_changes_what_a_record_says_even_if_it_was_written_without_a_checksum() {
        let folder = tempfile::tempdir().unwrap();
        let config = config(&Authority::generate().unwrap(), 1, folder.path());
        let path = folder.path().join("identity.json");
        let cluster = config.credentials.cluster();
        fs::write(
            &path,
            format!(r#"{{"version": 1, "cluster": {cluster}, "node": 1, "volumes": {{"2": 77}}}}"#),
        )
        .unwrap();
        drop(StateFolder::open(&config).unwrap());
        let stored = fs::read(&path).unwrap();
        for bit in 0..8 * stored.len() {
            let mut flipped = stored.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            match record::decode::<Identity>(&flipped) {
                Ok((found, _)) => assert_eq!(
                    (found.cluster, found.node, found.volumes),
                    (cluster, NodeId(1), [(DiskNo(2), VolumeId(77))].into())
                ),
                Err(fault) => assert!(matches!(fault, Unreadable::Damaged(_)), "bit {bit}"),
            }
        }
    }
}
