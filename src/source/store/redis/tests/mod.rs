mod index;
mod servers;

use std::collections::HashSet;

use self::servers::{Program, Server};
use super::*;
use crate::bsf::Census;
use crate::gba::kdf::Mode;
use crate::source::store::contract::{self, *};

fn settings(layout: &Layout, keys: &[&str]) -> Settings {
    Settings {
        layout: layout.clone(),
        tls: None,
        login: None,
        prefix: "zn:".into(),
        replicas: None,
        timeout: Duration::from_secs(15),
        seal: seal(keys),
        sessions_per_subscriber: TWO,
    }
}

async fn open(settings: Settings) -> Result<RedisStore, StoreError> {
    RedisStore::open(settings, clock(), &mut Registry::default()).await
}

async fn node(layout: &Layout) -> RedisStore {
    open(settings(layout, &[OLD_KEY])).await.unwrap()
}

fn own_session(number: u32) -> Session {
    session(&format!("{number}@example.net"), number)
}

fn key_of(number: u32) -> String {
    format!("zn:s:{}", hex::encode(rand(number)))
}

/// Waits until all these sessions can be read, while none is ever said to be absent.
async fn recovers(store: &RedisStore, numbers: std::ops::Range<u32>) {
    for number in numbers {
        eventually("the session is served", async || {
            let found = store.session(&rand(number)).await;
            found.map(|found| assert_eq!(found, Some(own_session(number)))).is_ok()
        })
        .await;
    }
}

async fn sequence_once_back(store: &RedisStore) -> u64 {
    let mut number = None;
    eventually("Redis counts again", async || {
        number = store.next_sequence(&impi("a@example.net"), 0).await.ok();
        number.is_some()
    })
    .await;
    number.unwrap()
}

async fn check_contract(layout: &Layout) {
    let clock = clock();
    let open = async || {
        let settings = settings(layout, &[OLD_KEY]);
        RedisStore::open(settings, clock.clone(), &mut Registry::default()).await.unwrap()
    };
    let (a, b) = tokio::join!(open(), open());
    contract::check(&a, &b, &clock).await;

    let minute = Duration::from_secs(60);
    let uses = tokio::join!(a.first_use(&[1; 32], minute), b.first_use(&[1; 32], minute));
    assert_ne!(uses.0.unwrap(), uses.1.unwrap());
    assert!(a.first_use(&[2; 32], Duration::ZERO).await.unwrap());
    eventually("a token is forgotten", async || b.first_use(&[2; 32], minute).await.unwrap()).await;
    a.close().await;
    assert!(b.is_ready() && !a.is_ready());
}

/// Kills a primary that has a replica, after which nothing acknowledged is lost or repeated.
async fn check_failover(layout: &Layout, primary: &mut Server) {
    let store = node(layout).await;
    for number in 500..530 {
        store.put_session(own_session(number), None, None).await.unwrap();
    }
    let before = sequence_once_back(&store).await;
    let id = ChallengeId([1; 32]);
    store.put_challenge(id, challenge(1)).await.unwrap();
    assert!(store.take_challenge(&id).await.unwrap().is_some());

    primary.kill();
    recovers(&store, 500..530).await;
    assert!((1..1 << 28).contains(&(sequence_once_back(&store).await - before)));
    assert_eq!(store.take_challenge(&id).await.unwrap(), None);
    eventually("a miss is one", async || matches!(store.session(&rand(9)).await, Ok(None))).await;
}

/// The file stands for the data that users have. It is never written again.
async fn server_of_format(number: u8) -> Server {
    let server = Server::start("").await;
    let fixture = format!("tests/fixtures/store-format-{number}/redis.txt");
    for line in std::fs::read_to_string(fixture).unwrap().lines().skip(1) {
        let (key, value) = line.split_once(' ').unwrap();
        server.set(key, &hex::decode(value).unwrap());
    }
    server
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn keys_of_format_1_open() {
    let server = server_of_format(1).await;
    let store = node(&server.alone()).await;
    for (number, mode) in (1..).zip([Mode::GbaMe, Mode::GbaU, Mode::TwoG, Mode::Digest]) {
        assert_eq!(store.session(&rand(number)).await.unwrap().unwrap().key.mode, mode);
    }
    assert_eq!(store.take_challenge(&ChallengeId([1; 32])).await.unwrap(), Some(challenge(1)));
    assert!(!store.first_use(&[1; 32], Duration::from_secs(1)).await.unwrap());
    // A new server makes the counter jump. It must land beyond what the old one may have used.
    let floor = store.next_sequence(&impi(KEPT), 0).await.unwrap();
    assert!(floor > 2_910_914 + 1_000_000);
    find_one_of_each(&store, floor).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn one_server_keeps_the_contract() {
    check_contract(&Server::start("").await.alone()).await;
}

#[tokio::test]
#[ignore = "needs valkey-server"]
async fn so_does_one_of_valkey() {
    check_contract(&Program::Valkey.start("").await.alone()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn sentinel_keeps_the_contract_and_fails_over() {
    check_sentinel(Program::Redis).await;
}

#[tokio::test]
#[ignore = "needs valkey-server"]
async fn so_does_valkeys_sentinel() {
    check_sentinel(Program::Valkey).await;
}

async fn check_sentinel(program: Program) {
    let mut primary = program.start("").await;
    let _replica = primary.replica().await;
    let (mut sentinels, layout) = servers::sentinels(&primary).await;
    check_contract(&layout).await;
    check_failover(&layout, &mut primary).await;

    // One silent Sentinel changes nothing. Without a second, nobody vouches for a miss.
    let store = node(&layout).await;
    sentinels[0].signal("STOP");
    eventually("a miss is one", async || matches!(store.session(&rand(9)).await, Ok(None))).await;
    sentinels[..2].iter_mut().for_each(Server::kill);
    assert!(store.session(&rand(9)).await.unwrap_err().0.contains("too few Sentinels"));
    assert_eq!(held(&store, [500]).await, [500]);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_cluster_keeps_the_contract_moves_a_slot_and_fails_over() {
    check_cluster(Program::Redis).await;
}

#[tokio::test]
#[ignore = "needs valkey-server"]
async fn so_does_valkeys_cluster() {
    check_cluster(Program::Valkey).await;
}

async fn check_cluster(program: Program) {
    let (mut nodes, layout) = servers::cluster(program).await;
    check_contract(&layout).await;

    let store = node(&layout).await;
    let slot_of = |number| nodes[0].ask::<u16>(&format!("CLUSTER KEYSLOT {}", key_of(number)));
    let number = (1000..).find(|number| slot_of(*number) > 10922).unwrap();
    let (slot, from, to) = (slot_of(number), &nodes[2], &nodes[4]);
    let [from_id, to_id] = [from, to].map(|node| node.ask::<String>("CLUSTER MYID"));
    store.put_session(own_session(number), None, None).await.unwrap();
    to.ask::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    for key in from.ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 100")) {
        from.ask::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 30000", to.port));
    }
    assert_eq!(held(&store, [number]).await, [number]);
    store.put_session(own_session(number), None, None).await.unwrap();
    assert!(store.backup().await.err().unwrap().0.contains("slots are being moved"));
    for node in [to, from] {
        node.ask::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert_eq!(held(&store, [number]).await, [number]);

    check_failover(&layout, &mut nodes[0]).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn records_are_opaque_and_all_but_three_kinds_expire() {
    let redis = Server::start("").await;
    let store = node(&redis.alone()).await;
    eventually("it has an index", async || redis.ask("EXISTS zn:x:")).await;
    save_one_of_each(&store).await;
    store.put_challenge(ChallengeId([42; 32]), challenge(42)).await.unwrap();
    let mut lifetimes = Vec::new();
    for key in redis.ask::<Vec<String>>("KEYS *") {
        assert_opaque(&[key.as_bytes(), &redis.ask::<Vec<u8>>(&format!("GET {key}"))].concat());
        let hours = (redis.ask::<i64>(&format!("TTL {key}")) + 1800) / 3600;
        lifetimes.push((key.chars().nth(3).unwrap(), hours));
    }
    lifetimes.sort_unstable();
    let expected = [('c', 1), ('g', 168), ('i', 720), ('n', 0), ('q', 0), ('s', 1), ('t', 720)];
    assert_eq!(lifetimes, [&[('a', 1); 3][..], &expected, &[('x', 0)]].concat());

    redis.ask::<()>(&format!("COPY {} {}", key_of(42), key_of(43)));
    assert_eq!(store.session(&rand(43)).await.unwrap_err().0, "a record is damaged");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_rotation_loses_nothing_and_a_missing_key_is_an_error() {
    let redis = Server::start("").await;
    let with = |keys| settings(&redis.alone(), keys);
    let old = open(with(&[OLD_KEY])).await.unwrap();
    let sequence = save_one_of_each(&old).await;
    let refusal = open(with(&[NEW_KEY])).await.err().unwrap();
    assert!(refusal.0.contains("not in the seal key file"));

    let mut registry = Registry::default();
    let both = RedisStore::open(with(&[NEW_KEY, OLD_KEY]), clock(), &mut registry).await.unwrap();
    let done = format!("store_resealed_timestamp_seconds {}", clock().now().unix());
    eventually("a pass has ended", async || {
        let mut metrics = String::new();
        prometheus_client::encoding::text::encode(&mut metrics, &registry).unwrap();
        metrics.contains(&done)
    })
    .await;
    drop(both);
    assert!(redis.ask::<i64>(&format!("TTL {}", key_of(42))) > 0);
    eventually("the node without the key stops", async || !old.is_ready()).await;
    assert!(old.session(&rand(1)).await.is_err());
    find_one_of_each(&open(with(&[NEW_KEY])).await.unwrap(), sequence).await;

    redis.ask::<()>(&format!("SETRANGE zn:n:{} 0 \u{3}", hex::encode(Names::OWN)));
    assert!(open(with(&[NEW_KEY])).await.err().unwrap().0.contains("format 3"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn redis_may_be_away_frozen_loading_or_demoted() {
    let mut redis =
        Server::prepare("key-load-delay 2000\nloading-process-events-interval-bytes 1024");
    let timeout = Duration::from_secs(2);
    let store = open(Settings { timeout, ..settings(&redis.alone(), &[OLD_KEY]) }).await.unwrap();
    assert!(!store.is_ready());
    assert!(store.session(&rand(1)).await.is_err());
    redis.run().await;
    for number in 0..200 {
        eventually("it is stored", async || {
            store.put_session(own_session(number), None, None).await.is_ok()
        })
        .await;
    }

    redis.signal("STOP");
    assert!(store.session(&rand(1)).await.is_err());
    eventually("the node is not ready", async || !store.is_ready()).await;
    redis.signal("CONT");
    recovers(&store, 0..1).await;

    redis.ask::<()>("SAVE");
    redis.kill();
    redis.run().await;
    recovers(&store, 0..200).await;

    let empty = Server::start("").await;
    redis.ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", empty.port));
    assert!(store.session(&rand(999)).await.is_err());
    redis.caught_up_with(&empty).await;
    assert!(store.session(&rand(1)).await.is_err());
    assert!(store.put_session(own_session(1), None, None).await.is_err());
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_sequence_number_repeats_after_redis_forgets() {
    let mut redis = Server::start("").await;
    let (store, mut seen) = (node(&redis.alone()).await, HashSet::new());
    let mut take_some = async || {
        let mut numbers = Vec::new();
        for _ in 0..20 {
            numbers.push(sequence_once_back(&store).await);
            // The promise holds for up to a number a millisecond.
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        assert!(numbers.iter().all(|number| seen.insert(*number) && *number < 1 << 28));
        (numbers[0], numbers[19])
    };
    take_some().await;
    redis.kill();
    redis.run().await;
    take_some().await;

    // A replica misses some writes, and then its data replaces the primary's.
    let replica = redis.replica().await;
    take_some().await;
    replica.ask::<()>("REPLICAOF NO ONE");
    let (_, lost) = take_some().await;
    redis.ask::<()>(&format!("REPLICAOF 127.0.0.1 {}", replica.port));
    redis.caught_up_with(&replica).await;
    redis.ask::<()>("REPLICAOF NO ONE");
    assert!(take_some().await.0 > lost);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_write_that_no_replica_has_fails_and_pushes_nothing_out() {
    let primary = Server::start("").await;
    let replica = primary.replica().await;
    let usual =
        Settings { timeout: Duration::from_secs(6), ..settings(&primary.alone(), &[OLD_KEY]) };
    let waiting = open(usual.clone()).await.unwrap();
    let hasty = open(Settings { replicas: Some(0), ..usual.clone() }).await.unwrap();
    let strict = open(Settings { replicas: Some(2), ..usual }).await.unwrap();
    let put = async |store: &RedisStore, n| {
        store.put_session(session("a@example.net", n), None, None).await
    };
    put(&waiting, 1).await.unwrap();
    assert!(replica.ask::<bool>(&format!("EXISTS {}", key_of(1))));
    assert!(put(&strict, 2).await.unwrap_err().0.ends_with("1 of 2 replicas confirmed the write"));

    replica.signal("STOP");
    put(&hasty, 3).await.unwrap();
    assert!(put(&waiting, 4).await.unwrap_err().0.ends_with("0 of 1 replicas confirmed the write"));
    assert_eq!(held(&waiting, 1..=4).await, [1, 3]);
}

/// Valkey's `WAIT` returns at once to a connection that has changed nothing.
#[tokio::test]
#[ignore = "needs valkey-server"]
async fn a_repeated_revocation_waits_for_what_the_first_deleted() {
    let primary = Program::Valkey.start("").await;
    let replica = primary.replica().await;
    let (timeout, replicas) = (Duration::from_secs(6), Some(1));
    let usual = Settings { timeout, replicas, ..settings(&primary.alone(), &[OLD_KEY]) };
    let hasty = open(Settings { replicas: Some(0), ..usual.clone() }).await.unwrap();
    let store = open(usual).await.unwrap();
    store.put_session(own_session(1), None, None).await.unwrap();

    replica.signal("STOP");
    assert_eq!(hasty.revoke(&own_session(1).key.impi).await.unwrap(), 1);
    let refusal = store.revoke(&own_session(1).key.impi).await.unwrap_err();
    assert!(refusal.0.ends_with("0 of 1 replicas confirmed the write"));
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn no_write_overtakes_one_that_another_shard_may_still_lose() {
    let (nodes, layout) = servers::cluster(Program::Redis).await;
    let timeout = Duration::from_secs(3);
    let store = open(Settings { timeout, replicas: Some(1), ..settings(&layout, &[OLD_KEY]) });
    let store = store.await.unwrap();
    let slot_of =
        |number: &u32| nodes[0].ask::<u16>(&format!("CLUSTER KEYSLOT {}", key_of(*number)));
    let first = (0..).find(|it| slot_of(it) > 10922).unwrap();
    let second = (0..).find(|it| slot_of(it) <= 5460).unwrap();

    // The third primary has no replica to confirm anything.
    let (mut call, expires) = (store.call(), own_session(0).expires);
    call.put(rand(first), expires, &own_session(first)).await.unwrap();
    call.put(rand(second), expires, &own_session(second)).await.unwrap_err();
    assert_eq!(held(&store, [first, second]).await, [first]);
}
