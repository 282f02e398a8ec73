//! A record that is read is written back the same, and no forged envelope opens.

use std::fmt::Debug;

use super::Seal;
use super::backup::Parser;
use super::index::Index;
use super::record::{Counter, Names, Record, never};
use super::redis::listing::Listing;
use crate::bsf::{Challenge, Guesses, Proof, Session};
use crate::gba::fuzzing::GUSS;
use crate::gba::kdf::Mode;
use crate::gba::vectors::master_key;
use crate::gba::{Guss, Impi};

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (guss, key, expires) =
        (Guss::parse(GUSS.as_bytes()).unwrap(), master_key(Mode::GbaU), never());
    let session = Session { key: key.clone(), created: expires, expires, uss: guss.uss.clone() };
    let proof =
        Proof::Card { mode: key.mode, password: crate::gba::aka::Res::new(b"res"), ks: key.ks };
    let challenge = Challenge {
        impi: key.impi,
        rand: key.rand,
        realm: "r".into(),
        proof,
        guss,
        round: 1,
        expires,
    };
    let plain = [
        session.to_bytes(),
        challenge.to_bytes(),
        challenge.guss.to_bytes(),
        Index::default().to_bytes(),
    ];
    plain
        .iter()
        .map(|bytes| bytes.to_vec())
        .chain([seal().seal([1; 16], expires, &session)])
        .collect()
}

pub(crate) fn run(bytes: &[u8]) {
    fn check<R: Record + Debug>(bytes: &[u8]) {
        if let Ok(record) = R::from_bytes(bytes) {
            let written = record.to_bytes();
            assert_eq!(R::from_bytes(&written).unwrap().to_bytes(), written);
        }
    }
    for check in [
        check::<Session>,
        check::<Challenge>,
        check::<Guss>,
        check::<Index>,
        check::<Counter>,
        check::<Names>,
        check::<Impi>,
        check::<Guesses>,
        check::<Listing>,
    ] {
        check(bytes);
    }
    let mut backup = Parser::new(Some(seal()));
    let is_read = backup.push(b"zn-gateway backup 1\n").and_then(|_| backup.push(bytes)).is_ok();
    assert!(!is_read || backup.finish().is_err());
    // The seed was sealed under another name.
    assert!(seal().open::<Session>([2; 16], bytes).is_err());
}

#[cfg(test)]
pub(crate) fn record_of(guss: &Guss) -> Vec<u8> {
    guss.to_bytes().to_vec()
}

fn seal() -> Seal {
    Seal::parse(&"11".repeat(32)).unwrap()
}
