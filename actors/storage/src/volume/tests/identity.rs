//! A volume is opened only where it belongs (invariant 8).

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use tempfile::TempDir;

use super::*;
use crate::volume::mount::{DATA_FILE, TABLES_FILE};

const OTHER: VolumeId = VolumeId(0xdef);

async fn folder_with_a_piece(id: VolumeId) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let volume = Volume::open(config(folder.path()), Workers::inline(), id).await.unwrap();
    put(&volume, A, 4 * KIB, &blocks(2, 4 * KIB, 1)).await.unwrap();
    folder
}

async fn refusal(config: VolumeConfig) -> String {
    let path = config.path.display().to_string();
    open(config).await.unwrap_err().to_string().replace(&path, "DIR").replace("0000000000000", "")
}

fn overwrite(folder: &TempDir, file: &str, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(folder.path().join(file)).unwrap().write_all_at(bytes, offset).unwrap();
}

#[tokio::test]
async fn an_empty_folder_where_a_volume_was_is_a_missing_mount_unless_adopted() {
    let folder = tempfile::tempdir().unwrap();
    let expecting = VolumeConfig { expected: Some(OTHER), ..config(folder.path()) };
    assert_eq!(
        refusal(expecting.clone()).await,
        "DIR is empty but held volume-def: mount the disk, or pass --adopt-empty-disks if it was replaced"
    );
    let absent = VolumeConfig { path: folder.path().join("absent"), ..expecting.clone() };
    assert!(matches!(open(absent).await, Err(VolumeError::MissingMount { .. })));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);

    // The second time, the node has stopped before noting the new id.
    for _ in 0..2 {
        assert_eq!(open(VolumeConfig { adopt_empty: true, ..expecting.clone() }).await.unwrap().id(), ID);
    }
}

#[tokio::test]
async fn a_volume_of_another_place_is_refused_even_when_adopting_and_stays_whole() {
    let folder = folder_with_a_piece(OTHER).await;
    let adopting = VolumeConfig { adopt_empty: true, ..config(folder.path()) };
    assert_eq!(
        refusal(VolumeConfig { expected: Some(ID), ..adopting.clone() }).await,
        "DIR holds volume-def and not volume-abc: the wrong disk is mounted"
    );
    assert_eq!(
        refusal(VolumeConfig { server: ServerId::new(1, 2), ..adopting.clone() }).await,
        "DIR holds the volume of node-1/disk-1 and not of node-1/disk-2: the wrong disk is mounted"
    );
    assert_eq!(
        refusal(VolumeConfig { cluster: 5, ..adopting }).await,
        "DIR holds a volume of another cluster"
    );

    let volume = open(VolumeConfig { expected: Some(OTHER), ..config(folder.path()) }).await.unwrap();
    assert_eq!((volume.id(), volume.server()), (OTHER, SERVER));
    assert_eq!(get(&volume, A).await.unwrap(), blocks(2, 4 * KIB, 1));
}

#[tokio::test]
async fn a_volume_is_open_once_at_a_time_whoever_still_holds_its_pieces() {
    let folder = folder_with_a_piece(ID).await;
    let volume = open(config(folder.path())).await.unwrap();
    assert_eq!(refusal(config(folder.path())).await, "DIR/volume.data is in use by another process");
    let piece = volume.piece(A).await.unwrap();
    let _block = volume.read(&piece, BlockNo(0)).await.unwrap();
    drop(volume);
    open(config(folder.path())).await.unwrap();
}

#[tokio::test]
async fn a_newer_format_is_refused_by_its_version() {
    let folder = folder_with_a_piece(ID).await;
    overwrite(&folder, DATA_FILE, 16, &3_u32.to_le_bytes());
    assert_eq!(
        refusal(config(folder.path())).await,
        "the volume in DIR has format version 3, and this release reads up to version 2"
    );
}

#[tokio::test]
async fn damage_is_named_and_never_formatted_over() {
    let other = folder_with_a_piece(OTHER).await;
    let swap_tables = |folder: &TempDir| {
        fs::copy(other.path().join(TABLES_FILE), folder.path().join(TABLES_FILE)).unwrap();
    };
    let remove = |file| move |folder: &TempDir| fs::remove_file(folder.path().join(file)).unwrap();
    let check = async |harm: &dyn Fn(&TempDir), cause: &str| {
        let folder = folder_with_a_piece(ID).await;
        harm(&folder);
        for _ in 0..2 {
            let message = refusal(config(folder.path())).await;
            assert!(message.starts_with(&format!("the volume in DIR is damaged: {cause}")), "{message}");
        }
    };
    check(&|folder| overwrite(folder, DATA_FILE, 30, b"x"), "its header does not match its checksum").await;
    check(&remove(TABLES_FILE), "its tables are missing").await;
    check(&remove(DATA_FILE), "it has tables and no data").await;
    check(&swap_tables, "its tables are those of another volume").await;
    check(&|folder| overwrite(folder, TABLES_FILE, 0, &[0xff; 4096]), "").await;
}

#[tokio::test]
async fn a_data_file_that_is_cut_short_loses_only_the_blocks_beyond_its_end() {
    let folder = folder_with_a_piece(ID).await;
    File::options().write(true).open(folder.path().join(DATA_FILE)).unwrap().set_len(8 * KIB).unwrap();
    let volume = open(config(folder.path())).await.unwrap();
    let piece = volume.piece(A).await.unwrap();
    assert_eq!(volume.read(&piece, BlockNo(0)).await, Ok(block(0, 4 * KIB, 1)));
    assert!(matches!(volume.read(&piece, BlockNo(1)).await, Err(Error::Disk { .. })));
    put(&volume, A, 4 * KIB, &[block(1, 4 * KIB, 1)]).await.unwrap();
    assert_eq!(get(&volume, A).await.unwrap(), blocks(2, 4 * KIB, 1));
}

#[test]
fn a_device_that_holds_something_else_is_not_touched() {
    let mut bytes = vec![0; 2 << 20];
    bytes[0x1_0040..][..8].copy_from_slice(b"_BHRfS_M");
    let disk = MemoryDisk::device(bytes);
    let adopting = VolumeConfig { adopt_empty: true, ..config(Path::new("memory")) };
    assert!(matches!(disk.mount_with(adopting, Workers::inline()), Err(VolumeError::Foreign(_))));
    assert_eq!(disk.changes(), 0);
}

#[tokio::test]
async fn two_folders_on_one_file_system_share_a_device_unless_emulated() {
    let root = tempfile::tempdir().unwrap();
    let device = async |name: &str, emulate| {
        open(VolumeConfig { emulate, ..config(&root.path().join(name)) }).await.unwrap().device()
    };
    assert_eq!(device("a", None).await.unwrap(), device("b", None).await.unwrap());
    assert_eq!(device("c", Some(DiskModel::Hdd)).await, None);
}
