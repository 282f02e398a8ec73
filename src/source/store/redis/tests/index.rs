//! When the index is trusted, and what happens when it is not.

use super::*;
use crate::bsf::{Fate, Picked};
use crate::source::store::index::Entry;
use crate::source::store::redis::listing::Listing;

const ALICE: &str = "alice@example.net";

async fn search(store: &RedisStore, term: &str) -> Picked {
    store.search(under(term), Fate::Keep).await.unwrap()
}

async fn is_trusted_soon(store: &RedisStore) {
    eventually("it is trusted", async || search(store, "any").await.full_pass.is_none()).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn an_earlier_releases_data_is_searched_in_full_until_it_is_indexed() {
    let server = server_of_format(1).await;
    let store = node(&server.alone()).await;
    let term = impi(KEPT).subscriber();
    let picked = search(&store, &term).await;
    assert!(picked.full_pass.unwrap().contains("store index"));
    assert!(picked.sessions.contains(&session(KEPT, 42)) && picked.challenges.len() == 1);

    assert_eq!(store.build_index().await.unwrap(), 5);
    let picked = search(&store, &term).await;
    assert_eq!((picked.sessions, picked.full_pass), (vec![session(KEPT, 42)], None));
    let names = server.ask::<Vec<u8>>(&format!("GET zn:n:{}", hex::encode(Names::OWN)));
    assert_eq!(names[0], 2);
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn keys_of_format_2_open() {
    let server = server_of_format(2).await;
    let store = node(&server.alone()).await;
    let call = store.call();
    for term in ["001010000000042", "number 1"] {
        let (listing, _) = call.get::<Listing>(call.name_of(term).unwrap()).await.unwrap();
        let owner = store.name(|names| names.subscriber(&impi(KEPT))).unwrap();
        assert_eq!(listing.unwrap().subscribers[0].name, owner);
    }
    // The second is a tombstone.
    assert_eq!(held(&store, [42, 43]).await, [42]);
    assert!(server.ask::<bool>(&format!("EXISTS {}", key_of(43))));
    is_trusted_soon(&store).await;
    let sequence = store.next_sequence(&impi(KEPT), 0).await.unwrap();
    find_one_of_each(&store, sequence).await;
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn each_loss_of_the_index_is_named_and_hides_no_session() {
    let mut server = Server::start("appendonly yes\nappendfsync always").await;
    let store = node(&server.alone()).await;
    store.put_session(session("ALICE@example.net", 1), None, None).await.unwrap();
    for cause in ["restarted", "deleted", "may evict", "has not been built", "missing"] {
        is_trusted_soon(&store).await;
        let lost = if cause == "missing" { "KEYS zn:i:*" } else { "KEYS zn:a:*" };
        for key in server.ask::<Vec<String>>(lost) {
            // Redis counts each DEL, but not this.
            server
                .ask::<()>(&format!("{} {key}", if cause == "deleted" { "DEL" } else { "GETDEL" }));
        }
        match cause {
            "restarted" => {
                server.kill();
                server.run().await;
                eventually("Redis is back", async || store.session(&rand(1)).await.is_ok()).await;
            }
            "may evict" => server.ask("CONFIG SET maxmemory 1gb maxmemory-policy volatile-lru"),
            "has not been built" => server.ask("DEL zn:x:"),
            _ => {}
        }
        let picked = search(&store, ALICE).await;
        assert_eq!(picked.sessions.len(), 1, "{cause}");
        assert!(picked.full_pass.unwrap().contains(cause), "{cause}");
        server.ask::<()>("CONFIG SET maxmemory 0");
        store.build_index().await.unwrap();
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_number_that_many_share_is_searched_in_full() {
    let server = Server::start("").await;
    let store = node(&server.alone()).await;
    is_trusted_soon(&store).await;
    for number in 0..40 {
        store.put_session(own_session(number), None, None).await.unwrap();
        let picked = search(&store, "number 1").await;
        assert_eq!(picked.sessions.len(), number as usize + 1);
        assert_eq!(picked.full_pass.is_some(), number >= 32);
    }
}

/// The bootstrap has listed its session and seen no mark. Its node dies right after the next write.
#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_session_that_is_listed_but_not_yet_written_cannot_follow_a_revocation() {
    let server = Server::start("").await;
    let store = node(&server.alone()).await;
    for number in [1, 2] {
        let late = session(ALICE, number);
        trust::list(&store.topology, &clock(), &late).await.unwrap();
        match number {
            1 => _ = store.revoke(&late.key.impi).await.unwrap(),
            _ => _ = store.search(under("number 1"), Fate::Drop).await.unwrap(),
        }
        let Entry { name, expires } = Entry::of(&late);
        assert!(!store.call().swap(name, &None, expires, &late).await.unwrap());
        assert!(held(&store, [number]).await.is_empty());
    }
    assert_eq!(read_backup(&backup_of(&store).await).0.sessions, 0);
}
