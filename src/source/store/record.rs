//! What is inside the records of format 1, and how they are named.
//!
//! Stored data outlives this code: a change to any byte here needs a new format.

use std::time::Duration;

use hmac::Mac;
use zeroize::Zeroizing;

use crate::base::secret::{Secret, hmac, random};
use crate::base::time::Timestamp;
use crate::base::wire::{Reader, Truncated};
use crate::bsf::guesses::{Known, Run};
use crate::bsf::{Challenge, ChallengeId, Guesses, Mark, Proof, Session, StoreError, spelling};
use crate::gba::aka::Res;
use crate::gba::kdf::{MasterKey, Mode};
use crate::gba::{Guss, Impi, Tmpi, Uss, UssList};
use crate::protocol::digest::Algorithm;

/// A RAND, or a pseudonym from [`Names`].
pub(super) type Name = [u8; 16];

/// Where a record belongs. It opens nowhere else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Address {
    pub(super) kind: u8,
    pub(super) name: Name,
}

impl Address {
    pub(super) fn to_bytes(self) -> [u8; 17] {
        let mut bytes = [self.kind; 17];
        bytes[1..].copy_from_slice(&self.name);
        bytes
    }

    pub(super) fn from_bytes([kind, name @ ..]: [u8; 17]) -> Self {
        Self { kind, name }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Unreadable {
    #[error("a record has format {0}, which needs a newer zn-gateway")]
    Newer(u8),
    #[error("a record is sealed with a key that is not in the seal key file; put that key back")]
    UnknownKey,
    #[error("a record is damaged")]
    Damaged,
}

impl From<Truncated> for Unreadable {
    fn from(_: Truncated) -> Self {
        Self::Damaged
    }
}

impl From<Unreadable> for StoreError {
    fn from(error: Unreadable) -> Self {
        Self(error.to_string())
    }
}

/// The expiry of a record that is kept for good.
pub(super) fn never() -> Timestamp {
    Timestamp::from_unix(i64::MAX)
}

/// A value that is stored on its own.
pub(super) trait Record: Field {
    const KIND: u8;

    fn at(name: Name) -> Address {
        Address { kind: Self::KIND, name }
    }

    fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        // Keys come last in a record, so a buffer that grows leaves no copy of them behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(512));
        self.write(&mut bytes);
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        let mut reader = Reader::new(bytes);
        let record = Self::read(&mut reader)?;
        reader.is_empty().then_some(record).ok_or(Unreadable::Damaged)
    }
}

pub(super) trait Field: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable>;
}

/// Implements [`Field`] for a struct as its fields in the order given.
macro_rules! fields {
    ($type:ident: $($field:ident),+) => {
        impl Field for $type {
            fn write(&self, out: &mut Vec<u8>) {
                $(Field::write(&self.$field, out);)+
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
                Ok(Self { $($field: Field::read(reader)?),+ })
            }
        }
    };
}
pub(super) use fields;

/// Gives subscribers and TMPIs their pseudonyms. Its key is made with the store and kept in it,
/// sealed, so that no name changes when the seal key does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Names {
    key: Secret<32>,
}

impl Names {
    /// The name of the one record of this kind.
    pub(super) const OWN: Name = [0; 16];

    pub(super) fn generate() -> Self {
        Self { key: Secret::new(random()) }
    }

    pub(super) fn subscriber(&self, impi: &Impi) -> Name {
        self.name(b"subscriber ", impi.subscriber().as_bytes())
    }

    /// One name for all the IMPIs that an HSS may take for this one.
    pub(super) fn any_spelling(&self, impi: &Impi) -> Name {
        self.term(&spelling::key(impi))
    }

    pub(super) fn term(&self, term: &str) -> Name {
        self.name(b"spelling ", term.as_bytes())
    }

    /// Shows whether a state of Redis, and this key, are the same as at another time.
    pub(super) fn fingerprint(&self, state: &str) -> Name {
        self.name(b"fingerprint ", state.as_bytes())
    }

    pub(super) fn tmpi(&self, tmpi: &Tmpi) -> Name {
        self.name(b"tmpi ", &tmpi.0)
    }

    pub(super) fn challenge(&self, id: &ChallengeId) -> Name {
        self.name(b"challenge ", &id.0)
    }

    fn name(&self, purpose: &[u8], data: &[u8]) -> Name {
        mac(&self.key, purpose, data).expose().first_chunk().copied().unwrap_or_default()
    }
}

/// The last sequence number given to a subscriber.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Counter {
    pub(super) last: u64,
    /// The replication id of the Redis primary that saved it, or the embedded store's epoch.
    pub(super) history: Option<[u8; 20]>,
}

impl Counter {
    pub(super) fn used_up() -> StoreError {
        StoreError("the sequence numbers are used up".into())
    }
}

fields!(Names: key);
fields!(Counter: last, history);
fields!(Session: created, expires, uss, key);
fields!(MasterKey: impi, rand, mode, ks);
fields!(Guss: gba_u, lifetime, timestamp, uss);
fields!(Challenge: impi, rand, realm, guss, round, expires, proof);
fields!(Guesses: elsewhere, known);
fields!(Known: network, run);
fields!(Run: wrong, last);

impl Record for Guesses {
    const KIND: u8 = b'p';
}

impl Record for Mark {
    const KIND: u8 = b'r';
}

impl Record for Names {
    const KIND: u8 = b'n';
}

impl Record for Counter {
    const KIND: u8 = b'q';
}

impl Record for Session {
    const KIND: u8 = b's';
}

impl Record for Guss {
    const KIND: u8 = b'g';
}

impl Record for Challenge {
    const KIND: u8 = b'c';
}

/// What a TMPI stands for.
impl Record for Impi {
    const KIND: u8 = b't';
}

impl<const N: usize> Field for [u8; N] {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        Ok(reader.array()?)
    }
}

/// Implements [`Field`] for a type by way of another, into which it fits.
macro_rules! stored_as {
    ($type:ty: $stored:ty, $write:expr, $read:expr) => {
        impl Field for $type {
            fn write(&self, out: &mut Vec<u8>) {
                let convert: fn(&Self) -> $stored = $write;
                convert(self).write(out);
            }

            fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
                let convert: fn($stored) -> Option<Self> = $read;
                convert(Field::read(reader)?).ok_or(Unreadable::Damaged)
            }
        }
    };
}

stored_as!(u8: [u8; 1], |it| [*it], |[it]| Some(it));
stored_as!(bool: u8, |it| u8::from(*it), |it| (it < 2).then_some(it == 1));
stored_as!(u64: [u8; 8], |it| it.to_be_bytes(), |it| Some(u64::from_be_bytes(it)));
stored_as!(Duration: u64, Duration::as_secs, |it| Some(Duration::from_secs(it)));
stored_as!(Timestamp: u64, |it| it.unix().unsigned_abs(), |it| {
    it.try_into().ok().map(Timestamp::from_unix)
});
stored_as!(Secret<32>: [u8; 32], |it| *it.expose(), |it| Some(Secret::new(it)));
stored_as!(Mark: [u8; 16], |it| it.0, |it| Some(Mark(it)));
stored_as!(Algorithm: String, |it| it.name().to_owned(), |it| Algorithm::from_name(&it));
stored_as!(
    Mode: u8,
    |mode| match mode {
        Mode::GbaMe => 0,
        Mode::GbaU => 1,
        Mode::TwoG => 2,
        Mode::Digest => 3,
    },
    |code| [Mode::GbaMe, Mode::GbaU, Mode::TwoG, Mode::Digest].get(usize::from(code)).copied()
);

impl<T: Field> Field for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        self.iter().for_each(|value| value.write(out));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        bool::read(reader)?.then(|| T::read(reader)).transpose()
    }
}

impl<T: Field> Field for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self, out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        let count = reader.u32()? as usize;
        let mut items = Vec::with_capacity(count.min(reader.rest().len()));
        for _ in 0..count {
            items.push(T::read(reader)?);
        }
        Ok(items)
    }
}

impl Field for String {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(self.as_bytes(), out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        read_text(reader).map(str::to_owned)
    }
}

impl Field for Impi {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(self.as_str().as_bytes(), out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        Self::parse(read_text(reader)?).ok_or(Unreadable::Damaged)
    }
}

impl Field for Uss {
    fn write(&self, out: &mut Vec<u8>) {
        for text in [self.gsid(), self.group().unwrap_or_default(), self.xml()] {
            write_bytes(text.as_bytes(), out);
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        Ok(Self::from_parts(read_text(reader)?, Some(read_text(reader)?), read_text(reader)?))
    }
}

impl Field for UssList {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(self.namespace().as_bytes(), out);
        write_list(self.as_slice(), out);
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        Ok(Self::from_parts(read_text(reader)?, Field::read(reader)?))
    }
}

impl Field for Proof {
    fn write(&self, out: &mut Vec<u8>) {
        // Room for both secrets, so that the buffer does not move between them.
        out.reserve(128);
        match self {
            Self::Card { mode, password, ks } => {
                mode.write(out);
                write_bytes(password.expose(), out);
                ks.write(out);
            }
            Self::Digest { algorithm, ha1 } => {
                Mode::Digest.write(out);
                algorithm.write(out);
                write_bytes(ha1.expose(), out);
            }
        }
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Unreadable> {
        let secret = |reader: &mut Reader<'_>| read_bytes(reader).map(Res::new);
        Ok(match Mode::read(reader)? {
            Mode::Digest => Self::Digest { algorithm: Field::read(reader)?, ha1: secret(reader)? },
            mode => Self::Card { mode, password: secret(reader)?, ks: Field::read(reader)? },
        })
    }
}

/// Reads a session, and passes over the USSs that are not among `gsids`.
pub(super) fn session_for(bytes: &[u8], gsids: &[String]) -> Result<Session, Unreadable> {
    let reader = &mut Reader::new(bytes);
    let (created, expires) = (Field::read(reader)?, Field::read(reader)?);
    let (namespace, mut entries) = (read_text(reader)?, Vec::new());
    for _ in 0..reader.u32()? {
        let (gsid, group, xml) = (read_bytes(reader)?, read_bytes(reader)?, read_bytes(reader)?);
        if let Some(gsid) = gsids.iter().find(|wanted| wanted.as_bytes() == gsid) {
            entries.reserve_exact(1);
            entries.push(Uss::from_parts(gsid, Some(text(group)?), text(xml)?));
        }
    }
    let uss = UssList::from_parts(namespace, entries);
    Ok(Session { created, expires, uss, key: Field::read(reader)? })
}

fn write_list<T: Field>(items: &[T], out: &mut Vec<u8>) {
    (items.len() as u32).to_be_bytes().write(out);
    items.iter().for_each(|item| item.write(out));
}

fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    (bytes.len() as u32).to_be_bytes().write(out);
    out.extend_from_slice(bytes);
}

fn read_bytes<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Unreadable> {
    let length = reader.u32()?;
    Ok(reader.take(length as usize)?)
}

fn read_text<'a>(reader: &mut Reader<'a>) -> Result<&'a str, Unreadable> {
    text(read_bytes(reader)?)
}

fn text(bytes: &[u8]) -> Result<&str, Unreadable> {
    str::from_utf8(bytes).map_err(|_| Unreadable::Damaged)
}

/// HMAC-SHA-256. No `purpose` is the start of another.
pub(super) fn mac(key: &Secret<32>, purpose: &[u8], data: &[u8]) -> Secret<32> {
    let mac = hmac(key.expose());
    Secret::new(mac.chain_update(purpose).chain_update(data).finalize().into_bytes().into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::store::contract::{challenge, guesses, guss, session};

    fn reads_back_and_survives_damage<R: Record + PartialEq + std::fmt::Debug>(record: R) {
        let bytes = record.to_bytes();
        assert_eq!(R::from_bytes(&bytes).as_ref(), Ok(&record));
        assert_eq!(R::from_bytes(&[&bytes[..], &[0]].concat()), Err(Unreadable::Damaged));
        for at in 0..bytes.len() {
            assert_eq!(R::from_bytes(&bytes[..at]), Err(Unreadable::Damaged));
            let mut changed = bytes.clone();
            changed[at] ^= 0xff;
            assert_ne!(R::from_bytes(&changed).as_ref(), Ok(&record), "byte {at} has no meaning");
        }
    }

    #[test]
    fn a_session_is_read_with_the_settings_that_are_asked_for() {
        let whole = session("é@example.net", 1);
        for (gsids, count) in [(&[][..], 0), (&["2", "3"], 1), (&["2", "1"], 2)] {
            let gsids = Vec::from_iter(gsids.iter().map(|gsid| gsid.to_string()));
            let mut expected = whole.clone();
            expected.uss.retain(|uss| uss.is_among(&gsids));
            assert_eq!(expected.uss.as_slice().len(), count);
            assert_eq!(session_for(&whole.to_bytes(), &gsids), Ok(expected));
        }
    }

    #[test]
    fn every_kind_reads_back_and_survives_damage() {
        for mode in [Mode::GbaMe, Mode::GbaU, Mode::TwoG, Mode::Digest] {
            let mut session = session("é@example.net", 1);
            session.key.mode = mode;
            reads_back_and_survives_damage(session);
        }
        let proof = Proof::Digest { algorithm: Algorithm::Sha256, ha1: Res::new(&[7; 32]) };
        reads_back_and_survives_damage(Challenge { proof, ..challenge(1) });
        reads_back_and_survives_damage(challenge(1));
        reads_back_and_survives_damage(guss());
        reads_back_and_survives_damage(guesses(3));
        reads_back_and_survives_damage(Mark([5; 16]));
        reads_back_and_survives_damage(Counter { last: 1 << 42, history: Some([9; 20]) });
        reads_back_and_survives_damage(Names::generate());
    }
}
