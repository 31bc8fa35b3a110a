use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use redb::{ReadableTable, TableDefinition};

use super::sim::{Drive, Loss, MemoryFile};
use super::*;

const TABLE: TableDefinition<u64, &str> = TableDefinition::new("rows");
const ROWS: u64 = 200;
const HEADER_BITS: usize = 320 * 8;

fn text_of(key: u64) -> String {
    format!("row {key:04} of those that the test has stored")
}

fn insert(database: &Database, keys: std::ops::Range<u64>) -> io::Result<()> {
    database.write(|transaction| {
        let mut table = transaction.open_table(TABLE)?;
        keys.into_iter().try_for_each(|key| Ok(table.insert(key, text_of(key).as_str()).map(drop)?))
    })
}

/// An open database with no cache, whose last commit has added the last row.
fn filled() -> (MemoryFile, Database) {
    let file = Drive::default().file(Vec::new());
    // Closing a database cuts its file down to what is in use.
    insert(&Database::on(file.clone(), 0), 0..ROWS - 1).unwrap();
    let database = Database::on(file.clone(), 0);
    insert(&database, ROWS - 1..ROWS).unwrap();
    (file, database)
}

/// Checks that the database has every row or says that it is damaged, and tells whether it has them.
fn is_whole(database: &Database, case: &str) -> bool {
    let rows: io::Result<Vec<(u64, String)>> = database.read(|transaction| {
        let table = transaction.open_table(TABLE)?;
        table.iter()?.map(|row| Ok(row.map(|(key, text)| (key.value(), text.value().to_owned()))?)).collect()
    });
    match &rows {
        Ok(rows) => assert!(rows.iter().cloned().eq((0..ROWS).map(|key| (key, text_of(key)))), "{case}"),
        Err(error) => assert!(is_damage(error), "{case}: {error}"),
    }
    rows.is_ok()
}

fn survives_flip(stored: &[u8], bit: usize) -> bool {
    let file = Drive::default().file(stored.to_vec());
    file.flip(bit);
    is_whole(&Database::on(file, 0), &format!("bit {bit}"))
}

#[test]
fn no_flip_in_the_header_loses_the_last_commit_in_silence() {
    let (file, database) = filled();
    let killed = file.after_power_cut(Loss::All);
    drop(database);
    for stored in [killed, file.after_power_cut(Loss::All)] {
        // The two commits' slots have checksums, so a sample of their bits will do.
        let bits = (0..32 * 8).chain((32 * 8..HEADER_BITS).step_by(13));
        let damaged = bits.filter(|bit| !survives_flip(&stored, *bit)).count();
        assert!(damaged > 100, "{damaged}");
        assert!((9 * 8..12 * 8).all(|bit| survives_flip(&stored, bit)), "the flags have copies");
    }
}

#[test]
fn a_flip_in_a_page_is_found_when_the_file_is_opened() {
    let (file, _database) = filled();
    let stored = file.after_power_cut(Loss::All);
    let written: Vec<usize> =
        (4096..stored.len()).filter(|offset| ![0, 0xff].contains(&stored[*offset])).collect();
    let mut random = SmallRng::seed_from_u64(1);
    let bits =
        (0..300).map(|_| 8 * written[random.random_range(..written.len())] + random.random_range(..8_usize));
    let damaged = bits.filter(|bit| !survives_flip(&stored, *bit)).count();
    assert!(damaged > 100, "{damaged}");
}

#[test]
fn a_flip_in_an_open_file_is_neither_read_nor_copied_into_a_new_page() {
    let (file, database) = filled();
    let stored = file.after_power_cut(Loss::All);
    let last_row = text_of(ROWS - 1);
    let offset = stored.windows(last_row.len()).position(|bytes| bytes == last_row.as_bytes()).unwrap();
    file.flip(8 * offset);
    assert!(!is_whole(&database, "open"));
    assert!(is_damage(&insert(&database, ROWS..ROWS + 1).unwrap_err()));
    drop(database);
    assert!(!is_whole(&Database::on(file, 0), "opened again"));
}

#[test]
fn a_file_goes_to_plain_redb_and_back() {
    let (file, database) = filled();
    drop(database);
    let plain = redb::Builder::new().create_with_backend(file.clone()).unwrap();
    let transaction = plain.begin_write().unwrap();
    transaction.open_table(TABLE).unwrap().remove(0).unwrap().unwrap();
    transaction.commit().unwrap();

    let database = Database::on(Drive::default().file(file.after_power_cut(Loss::All)), 0);
    let first =
        database.read(|transaction| Ok(transaction.open_table(TABLE)?.first()?.map(|row| row.0.value())));
    assert_eq!(first.unwrap(), Some(1));
}
