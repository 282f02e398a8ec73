mod faulty_disk;
mod histories;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use futures_util::future::join_all;
use redb::{ReadableDatabase, ReadableTable, ReadableTableMetadata};
use tempfile::{TempDir, tempdir};

use super::folder::WITNESS;
use super::tables::{RECORDS, RESEALING, SESSIONS};
use super::*;
use crate::gba::kdf::Mode;
use crate::source::store::contract::{self, *};
use crate::source::store::record::{Counter, Record};

fn settings(path: &Path, keys: &[&str]) -> Settings {
    Settings { path: path.into(), seal: seal(keys), sessions_per_subscriber: TWO }
}

fn open(path: &Path, keys: &[&str], clock: &Clock) -> Result<EmbeddedStore, StoreError> {
    EmbeddedStore::open(settings(path, keys), clock.clone(), &mut Registry::default())
}

fn refusal(path: &Path, keys: &[&str]) -> String {
    open(path, keys, &clock()).err().unwrap().0
}

/// A folder with these files of `tests/fixtures`, which stand for users' data and never change.
fn copy_of(database: &str, witness: Option<&str>) -> TempDir {
    let (folder, fixtures) = (tempdir().unwrap(), Path::new("tests/fixtures"));
    for (from, to) in [Some(database), witness].into_iter().flatten().zip([DATABASE, WITNESS]) {
        fs::copy(fixtures.join(from), folder.path().join(to)).unwrap();
    }
    folder
}

/// Changes the records of one kind in a closed store.
fn tamper(path: &Path, kind: u8, change: impl Fn(&mut Vec<u8>)) {
    let database = redb::Database::open(path.join("store.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(RECORDS).unwrap();
    let rows = table.range(..).unwrap().map(Result::unwrap);
    let rows: Vec<_> = rows.map(|(key, value)| (key.value(), value.value().to_vec())).collect();
    for (key, mut value) in rows.into_iter().filter(|(key, _)| key[0] == kind) {
        change(&mut value);
        table.insert(key, &*value).unwrap();
    }
    drop(table);
    transaction.commit().unwrap();
}

#[tokio::test]
async fn keeps_the_contract() {
    let (folder, clock) = (tempdir().unwrap(), clock());
    let store = open(folder.path(), &[OLD_KEY], &clock).unwrap();
    contract::check(&store, &store, &clock).await;
    assert!(store.is_ready());
    store.close().await;
    assert!(!store.is_ready());
    assert!(store.revoke(&impi("a@example.net")).await.is_err());
}

#[tokio::test]
async fn a_write_is_in_the_file_when_it_returns_and_is_private() {
    let (folder, copy) = (tempdir().unwrap(), tempdir().unwrap());
    let path = folder.path().join("data");
    let store = open(&path, &[OLD_KEY], &clock()).unwrap();
    let sequence = save_one_of_each(&store).await;
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    for name in ["store.redb", "store.witness"] {
        assert_opaque(&fs::read(path.join(name)).unwrap());
        fs::copy(path.join(name), copy.path().join(name)).unwrap();
        assert_eq!((mode(&path), mode(&path.join(name))), (0o700, 0o600));
    }
    find_one_of_each(&open(copy.path(), &[OLD_KEY], &clock()).unwrap(), sequence).await;
    assert!(refusal(&path, &[OLD_KEY]).ends_with("another process is using it"));
}

#[tokio::test]
async fn a_rotation_loses_nothing_and_a_missing_key_is_an_error() {
    let folder = tempdir().unwrap();
    let sequence = save_one_of_each(&open(folder.path(), &[OLD_KEY], &clock()).unwrap()).await;
    assert!(refusal(folder.path(), &[NEW_KEY]).contains("not in the seal key file"));
    drop(open(folder.path(), &[NEW_KEY, OLD_KEY], &clock()).unwrap());
    assert!(refusal(folder.path(), &[OLD_KEY]).contains("not in the seal key file"));
    find_one_of_each(&open(folder.path(), &[NEW_KEY], &clock()).unwrap(), sequence).await;
}

#[tokio::test]
async fn an_interrupted_rotation_needs_both_keys_until_it_has_ended() {
    let folder = tempdir().unwrap();
    let path = folder.path();
    let sequence = save_one_of_each(&open(path, &[OLD_KEY], &clock()).unwrap()).await;
    let (rotating, name) = (seal(&[NEW_KEY, OLD_KEY]), Names::at(Names::OWN));
    tamper(path, name.kind, |record| *record = rotating.reseal(name, record).unwrap().unwrap());
    let database = redb::Database::open(path.join("store.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction.open_table(RESEALING).unwrap();
    transaction.commit().unwrap();
    drop(database);
    for key in [OLD_KEY, NEW_KEY] {
        assert!(refusal(path, &[key]).contains("not in the seal key file"));
    }
    find_one_of_each(&open(path, &[OLD_KEY, NEW_KEY], &clock()).unwrap(), sequence).await;
}

#[tokio::test]
async fn a_folder_of_format_1_opens() {
    let folder = copy_of("store-format-1/store.redb", None);
    let store = open(folder.path(), &[OLD_KEY], &clock()).unwrap();
    find_one_of_each(&store, 1002).await;
    let modes = [Mode::GbaMe, Mode::GbaU, Mode::TwoG, Mode::Digest];
    for (number, mode) in (1..).zip(modes) {
        assert_eq!(store.session(&rand(number)).await.unwrap().unwrap().key.mode, mode);
    }
}

/// redb may have undone its last commit, and with it some numbers.
#[tokio::test]
async fn a_folder_of_format_1_that_was_not_closed_skips_a_commits_numbers() {
    let (running, killed) = (copy_of("store-format-1/store.redb", None), tempdir().unwrap());
    let database = redb::Database::open(running.path().join("store.redb")).unwrap();
    database.begin_write().unwrap().commit().unwrap();
    fs::copy(running.path().join("store.redb"), killed.path().join("store.redb")).unwrap();
    find_one_of_each(&open(killed.path(), &[OLD_KEY], &clock()).unwrap(), 1002 + 1024).await;
}

/// The witness has revoked a session of `older.redb`.
#[tokio::test]
async fn a_witness_of_format_1_is_believed() {
    for (database, has_gone_back) in [("store.redb", false), ("older.redb", true)] {
        let database = format!("witness-format-1/{database}");
        let folder = copy_of(&database, Some("witness-format-1/store.witness"));
        let found = repair(&settings(folder.path(), &[OLD_KEY])).unwrap();
        assert_eq!(
            (found.cause.is_some(), found.revoked_again),
            (has_gone_back, has_gone_back.into())
        );
        let store = open(folder.path(), &[OLD_KEY], &clock()).unwrap();
        assert_eq!(held(&store, [1, 42]).await, [42]);
        assert!(store.next_sequence(&impi(KEPT), 0).await.unwrap() > 1001);
    }
}

/// A jump alone could land on any of these numbers.
#[tokio::test]
async fn counters_that_are_lost_step_over_every_number_that_was_issued() {
    let folder = tempdir().unwrap();
    let store = open(folder.path(), &[OLD_KEY], &clock()).unwrap();
    let card = impi(KEPT);
    let floors = (0..1024).map(|step| store.next_sequence(&card, step << 16));
    let last = join_all(floors).await.pop().unwrap().unwrap();
    let issued = store.submit(|batch| Ok(batch.tables.state.issued.clone())).await.unwrap();
    drop(store);
    fs::remove_file(folder.path().join("store.redb")).unwrap();
    assert!(refusal(folder.path(), &[OLD_KEY]).contains("store.redb is damaged: it is missing"));
    repair(&settings(folder.path(), &[OLD_KEY])).unwrap();
    let store = open(folder.path(), &[OLD_KEY], &clock()).unwrap();
    let next = store.next_sequence(&card, 0).await.unwrap();
    assert!(issued.step_over(next) == Some(next) && next <= last + 1);
}

#[tokio::test]
async fn damage_is_never_taken_for_absence() {
    let folder = tempdir().unwrap();
    let (path, name) = (folder.path(), impi("a@example.net"));
    open(path, &[OLD_KEY], &clock()).unwrap().next_sequence(&name, 0).await.unwrap();

    // The expiry stands in clear, and is moved to 1970 here.
    tamper(path, Counter::KIND, |record| record[5..13].fill(0));
    drop(open(path, &[NEW_KEY, OLD_KEY], &clock()).unwrap());
    let store = open(path, &[NEW_KEY], &clock()).unwrap();
    assert!(store.next_sequence(&name, 0).await.unwrap_err().0.contains("store repair"));
    drop(store);
    assert_eq!(repair(&settings(path, &[NEW_KEY])).unwrap().damaged, 1);
    assert!(
        open(path, &[NEW_KEY], &clock()).unwrap().next_sequence(&name, 0).await.unwrap()
            > 1_000_000
    );

    tamper(path, Names::KIND, |record| record[0] = 3);
    assert!(refusal(path, &[NEW_KEY]).contains("format 3, which needs a newer zn-gateway"));
    fs::write(path.join("store.redb"), "").unwrap();
    assert!(refusal(path, &[NEW_KEY]).contains("store.redb is damaged"));
}

#[tokio::test]
async fn the_sweep_leaves_only_counters() {
    let (folder, clock) = (tempdir().unwrap(), clock());
    let store = open(folder.path(), &[OLD_KEY], &clock).unwrap();
    save_one_of_each(&store).await;
    store.set_mark("somebody", Mark([1; 16]), clock.now()).await.unwrap();
    store.put_challenge(ChallengeId([1; 32]), challenge(1)).await.unwrap();
    let many =
        (100..200).map(|n| store.put_session(session(&format!("{n}@a.example"), n), None, None));
    join_all(many).await.into_iter().for_each(|put| assert!(put.unwrap()));

    clock.advance(31 * 86_400);
    *store.shared.horizon.lock() = Horizon::new(clock.now(), Instant::now());
    eventually("the sessions are swept", async || store.shared.sessions.len() == 0).await;
    assert_eq!(store.shared.challenges.lock().len(), 0);
    store.next_sequence(&impi(KEPT), 0).await.unwrap();
    assert_eq!(fs::metadata(folder.path().join("store.witness")).unwrap().len(), 8192);
    drop(store);
    let database = redb::Database::open(folder.path().join("store.redb")).unwrap();
    let transaction = database.begin_read().unwrap();
    assert_eq!(transaction.open_table(SESSIONS).unwrap().len().unwrap(), 0);
    let records = transaction.open_table(RECORDS).unwrap();
    let kinds: Vec<_> = records.range(..).unwrap().map(|row| row.unwrap().0.value()[0]).collect();
    assert_eq!(kinds, *b"nqw");
}

#[tokio::test]
async fn a_failed_batch_changes_nothing_and_the_store_recovers() {
    let folder = tempdir().unwrap();
    let store = open(folder.path(), &[OLD_KEY], &clock()).unwrap();
    let sequence = save_one_of_each(&store).await;
    let subscriber = store.shared.names.subscriber(&impi("001010000000042"));
    let failed = store.submit(move |batch| {
        batch.revoke(subscriber)?;
        Err::<(), _>(std::io::Error::from(std::io::ErrorKind::StorageFull).into())
    });
    assert!(failed.await.unwrap_err().0.starts_with("cannot write to the disk"));
    assert_eq!(held(&store, [42]).await, [42]);
    eventually("it recovers", async || store.guss(&impi("a@example.net")).await.is_ok()).await;
    find_one_of_each(&store, sequence).await;
}

#[tokio::test]
async fn the_wrong_key_is_told_from_damage() {
    let folder = tempdir().unwrap();
    let [right, wrong] = [OLD_KEY, NEW_KEY].map(|key| settings(folder.path(), &[key]));
    assert!(!inspect(&right).unwrap());
    assert!(repair(&right).unwrap_err().0.ends_with("it holds no store"));
    let store = open(folder.path(), &[OLD_KEY], &clock()).unwrap();
    let sequence = save_one_of_each(&store).await;
    assert!(inspect(&right).unwrap());
    assert!(inspect(&wrong).unwrap_err().0.contains("not in the seal key file"));
    drop(store);
    assert!(repair(&wrong).unwrap_err().0.contains("not in the seal key file"));
    assert_eq!(repair(&right).unwrap().lost, Some(0));
    find_one_of_each(&open(folder.path(), &[OLD_KEY], &clock()).unwrap(), sequence).await;
}

#[tokio::test]
async fn sessions_outlive_a_clock_that_leaps_ahead_even_at_the_start() {
    let (folder, clock) = (tempdir().unwrap(), clock());
    let sequence = save_one_of_each(&open(folder.path(), &[OLD_KEY], &clock).unwrap()).await;
    clock.advance(31 * 86_400);
    let store = open(folder.path(), &[OLD_KEY], &clock).unwrap();
    let overdue = Challenge { expires: Timestamp::from_unix(0), ..challenge(1) };
    store.put_challenge(ChallengeId([1; 32]), overdue).await.unwrap();
    eventually("a sweep has begun", async || store.shared.challenges.lock().len() == 0).await;
    clock.advance(-31 * 86_400);
    find_one_of_each(&store, sequence).await;
}

#[tokio::test]
async fn a_backup_is_of_one_moment_and_an_import_lowers_no_counter() {
    let (old, new) = (tempdir().unwrap(), tempdir().unwrap());
    let store = open(old.path(), &[OLD_KEY], &clock()).unwrap();
    save_one_of_each(&store).await;
    let begun = store.backup().await.unwrap();
    store.revoke(&impi(KEPT)).await.unwrap();
    store.put_session(session(KEPT, 43), None, None).await.unwrap();
    let latest = store.next_sequence(&impi(KEPT), 1 << 30).await.unwrap();
    let (contents, rows) = read_backup(&futures_util::StreamExt::concat(begun).await);
    drop(store);

    let import =
        |path: &Path, keys| Import::begin(settings(path, keys), clock(), &contents)?.add(&rows);
    // The store that a node has made at its first start takes the backup's names.
    drop(open(new.path(), &[OLD_KEY], &clock()).unwrap());
    assert_eq!(import(new.path(), &[NEW_KEY, OLD_KEY][..]).unwrap(), 5);
    assert_eq!(import(new.path(), &[NEW_KEY, OLD_KEY]).unwrap(), 0);
    let store = open(new.path(), &[NEW_KEY], &clock()).unwrap();
    assert_eq!(held(&store, 42..=43).await, [42]);
    let sequence = store.next_sequence(&impi(KEPT), 0).await.unwrap();
    assert!(sequence > 1_000_000);
    find_one_of_each(&store, sequence).await;

    import(old.path(), &[OLD_KEY]).unwrap();
    let store = open(old.path(), &[OLD_KEY], &clock()).unwrap();
    assert!(store.next_sequence(&impi(KEPT), 0).await.unwrap() > latest);
    assert_eq!(store.revoke(&impi(KEPT)).await.unwrap(), 2);

    let other = tempdir().unwrap();
    save_one_of_each(&open(other.path(), &[OLD_KEY], &clock()).unwrap()).await;
    assert!(import(other.path(), &[OLD_KEY]).unwrap_err().0.ends_with("import into an empty one"));
}

#[tokio::test]
async fn a_writer_that_dies_breaks_the_store() {
    let folder = tempdir().unwrap();
    let store = open(folder.path(), &[OLD_KEY], &clock()).unwrap();
    assert!(store.submit::<()>(|_| panic!("as redb does on a bad page")).await.is_err());
    assert!(store.broken().await.0.contains("has died"));
    eventually("it is not ready", async || !store.is_ready()).await;
}
