//! One script of imports, rewrites and erases, failed at each of its writes and syncs in turn.

use std::io::ErrorKind;

use super::*;

const BLOCK: u64 = 8 * KIB;
const BYSTANDER: ObjectId = ObjectId(99);

enum Step {
    Write { object: ObjectId, blocks: Vec<Block>, expected: u64, label: Option<Vec<u8>> },
    Erase(ObjectId),
}

fn script() -> Vec<Step> {
    let write = |object, blocks, expected, label: Option<&str>| Step::Write {
        object,
        blocks,
        expected,
        label: label.map(Vec::from),
    };
    vec![
        write(A, [blocks(3, BLOCK, 1), vec![block(3, 100, 1)]].concat(), 3 * BLOCK + 100, Some("first")),
        // So much is set aside that the file grows, and shrinks again at the sync.
        write(B, blocks(2, BLOCK, 2), MIB, Some("second")),
        write(A, vec![block(1, BLOCK, 3), block(3, BLOCK, 3), block(4, 5_000, 3)], 0, None),
        Step::Erase(B),
        write(C, blocks(3, BLOCK, 4), 3 * BLOCK, Some("in the place of the erased")),
    ]
}

impl Step {
    async fn run(&self, volume: &Volume) -> Result<()> {
        match self {
            Self::Erase(object) => volume.erase(*object).await,
            Self::Write { object, blocks, expected, label } => {
                volume.open_piece(*object, unit(BLOCK), ByteSize(*expected)).await?;
                for block in blocks {
                    volume.write(*object, block.clone()).await?;
                }
                volume.sync_piece(*object, label.clone()).await.map(drop)
            }
        }
    }

    fn applied_to(&self, before: &Contents) -> Contents {
        let mut after = before.clone();
        match self {
            Self::Erase(object) => drop(after.remove(object)),
            Self::Write { object, blocks, label, .. } => {
                let piece = after.entry(*object).or_default();
                piece.0 = label.clone().unwrap_or(piece.0.clone());
                piece.1.extend(blocks.iter().map(|block| (block.number, block.clone())));
            }
        }
        after
    }
}

/// The numbers of the changes that formatting makes, and of those that the script makes.
async fn changes() -> [std::ops::Range<usize>; 2] {
    let disk = MemoryDisk::new();
    let volume = disk.mount().unwrap();
    let formatted = disk.changes();
    for step in script() {
        step.run(&volume).await.unwrap();
    }
    [0..formatted, formatted..disk.changes()]
}

/// Checks that the volume holds one of `allowed` and uses no other space, and says which.
async fn check(volume: &Volume, allowed: &[&Contents], case: &str) -> usize {
    let found = contents(volume).await.unwrap_or_else(|error| panic!("{case}: {error}"));
    let which = allowed.iter().position(|contents| **contents == found);
    let sizes = found.values().flat_map(|(_, blocks)| blocks.values()).map(|block| block.size().0);
    let needed: u64 = sizes.map(|size| size.next_multiple_of(4096)).sum();
    assert_eq!(volume.space().used.0, needed, "invariant 6, {case}");
    which.unwrap_or_else(|| panic!("invariants 1 to 4, {case}: the contents are neither the old nor the new"))
}

async fn check_restart(disk: &MemoryDisk, loss: Loss, allowed: &[&Contents], case: &str) -> usize {
    let case = format!("{case}, {loss:?}");
    let volume = disk.after_power_cut(loss).mount().unwrap_or_else(|error| panic!("{case}: {error}"));
    check(&volume, allowed, &case).await
}

/// Invariants 1, 2, 3, 4 and 6.
#[tokio::test]
async fn a_power_cut_anywhere_keeps_what_was_acknowledged_and_leaks_nothing() {
    let mut outcomes = [0, 0];
    let [_, changes] = changes().await;
    for cut in changes.start..=changes.end {
        let disk = MemoryDisk::new();
        let volume = disk.mount().unwrap();
        disk.set_trouble(Some(Trouble::power_cut(cut)));
        let mut acknowledged = Contents::new();
        let mut attempted = Contents::new();
        for step in script() {
            attempted = step.applied_to(&acknowledged);
            if step.run(&volume).await.is_err() {
                break;
            }
            acknowledged = attempted.clone();
        }
        for loss in Loss::each(cut) {
            outcomes
                [check_restart(&disk, loss, &[&acknowledged, &attempted], &format!("cut {cut}")).await] += 1;
        }
    }
    assert!(
        outcomes.iter().all(|&count| count > 0),
        "the cuts must fall on both sides of commits: {outcomes:?}"
    );
}

/// Invariant 8.
#[tokio::test]
async fn a_power_cut_while_formatting_leaves_a_disk_that_is_formatted_again() {
    let [formatting, _] = changes().await;
    for cut in formatting {
        let disk = MemoryDisk::new();
        disk.set_trouble(Some(Trouble::power_cut(cut)));
        assert!(matches!(disk.mount(), Err(VolumeError::Io { .. })), "cut {cut}");
        for loss in Loss::each(cut) {
            let volume =
                disk.after_power_cut(loss).mount().unwrap_or_else(|error| panic!("cut {cut}: {error}"));
            assert_eq!(put(&volume, A, BLOCK, &blocks(1, BLOCK, 0)).await, Ok(1));
        }
    }
}

/// Overwrites the space that the volume takes to be free first, and leaves the writes unsynced.
async fn scribble(volume: &Volume) {
    for number in 0..24 {
        volume.write(BYSTANDER, block(number, 4 * KIB, 9)).await.unwrap();
    }
}

/// Invariants 4 and 9: the process dies, the page cache lives on, and the power goes after the restart.
#[tokio::test]
async fn a_commit_that_a_restart_finds_in_the_page_cache_is_made_durable() {
    let [_, changes] = changes().await;
    for kill in changes {
        let disk = MemoryDisk::new();
        let volume = disk.mount().unwrap();
        disk.set_trouble(Some(Trouble::power_cut(kill)));
        for step in script() {
            if step.run(&volume).await.is_err() {
                break;
            }
        }
        drop(volume);
        disk.set_trouble(None);

        let volume = disk.mount().unwrap();
        let seen = contents(&volume).await.unwrap();
        check_restart(&disk, Loss::All, &[&seen], &format!("kill {kill}")).await;
    }
}

async fn fail_each_change(kind: ErrorKind, spell: usize, is_reported: fn(&Error) -> bool) {
    let [_, changes] = changes().await;
    let mut failures = 0;
    for first in changes.clone() {
        let case = format!("{spell} failures from change {first}");
        let disk = MemoryDisk::new();
        let volume = disk.mount().unwrap();
        volume.open_piece(BYSTANDER, unit(BLOCK), ByteSize(0)).await.unwrap();
        disk.set_trouble(Some(Trouble { changes: first..first + spell, kind }));

        let mut acknowledged = Contents::new();
        for step in script() {
            let attempted = step.applied_to(&acknowledged);
            let mut outcome = step.run(&volume).await;
            if outcome.is_err() {
                failures += 1;
                while let Some(error) = outcome.as_ref().err().filter(|_| disk.changes() < first + spell) {
                    assert!(is_reported(error), "{case}: {error}");
                    outcome = step.run(&volume).await;
                }
                assert!(outcome.as_ref().err().is_none_or(is_reported), "{case}: {outcome:?}");
                scribble(&volume).await;
                for loss in [Loss::All, Loss::Nothing] {
                    check_restart(&disk, loss, &[&acknowledged, &attempted], &case).await;
                }
                step.run(&volume).await.unwrap_or_else(|error| panic!("no recovery, {case}: {error}"));
            }
            acknowledged = attempted;
        }
        volume.discard_unsynced(BYSTANDER).await;
        check(&volume, &[&acknowledged], &case).await;
        check_restart(&disk, Loss::All, &[&acknowledged], &case).await;
    }
    // Only growing by a whole region, and shrinking, may fail unnoticed.
    assert!(failures > changes.len() * 9 / 10, "{failures} of {changes:?}");
}

/// Invariants 1 to 4, 6 and 7.
#[tokio::test]
async fn an_io_error_anywhere_is_reported_and_the_volume_recovers() {
    fail_each_change(ErrorKind::Other, 1, |error| matches!(error, Error::Disk { server: SERVER, .. })).await;
}

/// Invariants 1 to 4, 6 and 7. The spell is long enough for recovery itself to fail.
#[tokio::test]
async fn a_full_disk_anywhere_is_reported_and_the_volume_recovers() {
    fail_each_change(ErrorKind::StorageFull, 4, |error| *error == Error::DiskFull(SERVER)).await;
}

/// Invariant 7.
#[tokio::test]
async fn a_failed_flush_fails_every_piece_whose_writes_it_may_have_lost() {
    let disk = MemoryDisk::new();
    let volume = disk.mount().unwrap();
    for object in [A, B] {
        volume.open_piece(object, unit(BLOCK), ByteSize(BLOCK)).await.unwrap();
        volume.write(object, block(0, BLOCK, object.0)).await.unwrap();
    }
    disk.set_trouble(Some(Trouble { changes: disk.changes()..disk.changes() + 1, kind: ErrorKind::Other }));
    for object in [A, B] {
        assert!(matches!(volume.sync_piece(object, None).await, Err(Error::Disk { .. })));
        assert!(matches!(volume.sync_piece(object, None).await, Err(Error::Invalid(_))));
    }
    assert_eq!(volume.space().used, ByteSize(0));
    assert_eq!(put(&volume, B, BLOCK, &blocks(1, BLOCK, 0)).await, Ok(1));
}
