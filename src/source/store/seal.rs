//! The seal keys, and the envelope that they put around every record.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use zeroize::Zeroizing;

use super::record::{Address, Name, Names, Record, Unreadable, mac, never};
use crate::base::secret::{Secret, random};
use crate::base::text;
use crate::base::time::Timestamp;
use crate::base::wire::Reader;
use crate::bsf::StoreError;

/// The first byte of a record.
const FORMAT: u8 = 1;

/// The same bytes as format 1. On the naming key, it keeps out the releases that have no index.
pub(super) const INDEXED_FORMAT: u8 = 2;

const MAX_KEYS: usize = 16;

/// The keys of a seal key file: the first seals, all open.
#[derive(Clone)]
pub(crate) struct Seal {
    first: Arc<SealKey>,
    others: Arc<[SealKey]>,
}

impl Seal {
    pub(crate) fn read(path: &Path) -> Result<Self, StoreError> {
        let failed = |cause| StoreError(format!("seal key file {}: {cause}", path.display()));
        let bytes = Zeroizing::new(std::fs::read(path).map_err(|it| failed(it.to_string()))?);
        let text = text::decode(&bytes).map_err(|it| failed(it.to_string()))?;
        Self::parse(&Zeroizing::new(text.into_owned())).map_err(failed)
    }

    /// A new key as the file holds it, without a line end.
    pub(crate) fn generate_line() -> String {
        hex::encode(Secret::<32>::new(random()).expose())
    }

    /// A key for another purpose from each seal key, the sealing one first.
    pub(crate) fn derive(&self, label: &str) -> Vec<Secret<32>> {
        self.keys().map(|key| mac(&key.secret, b"derived ", label.as_bytes())).collect()
    }

    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let mut keys = Vec::with_capacity(MAX_KEYS);
        for (line, number) in text.lines().zip(1..) {
            // A lone carriage return ends a line too.
            for part in line.split('\r') {
                let digits = part.split('#').next().unwrap_or_default().trim();
                if digits.is_empty() {
                    continue;
                }
                if keys.len() == MAX_KEYS {
                    return Err(format!("line {number}: more than {MAX_KEYS} keys"));
                }
                let secret = Secret::from_hex(digits);
                let secret = secret.ok_or_else(|| format!("line {number} is not 64 hex digits"))?;
                keys.push(SealKey::new(secret));
            }
        }
        let mut keys = keys.into_iter();
        let first = keys.next().ok_or("it holds no key; a key is a line of 64 hex digits")?;
        Ok(Self { first: Arc::new(first), others: keys.collect() })
    }

    /// Whether records may exist that a key other than the first has sealed.
    pub(super) fn is_rotating(&self) -> bool {
        !self.others.is_empty()
    }

    pub(super) fn seal<R: Record>(&self, name: Name, expires: Timestamp, record: &R) -> Vec<u8> {
        self.seal_bytes(FORMAT, R::at(name), expires, &record.to_bytes())
    }

    pub(super) fn seal_names(&self, format: u8, names: &Names) -> Vec<u8> {
        self.seal_bytes(format, Names::at(Names::OWN), never(), &names.to_bytes())
    }

    pub(super) fn open<R: Record>(&self, name: Name, sealed: &[u8]) -> Result<R, Unreadable> {
        R::from_bytes(&self.open_bytes(R::at(name), &Envelope::parse(sealed)?)?)
    }

    /// The record, unless it has expired.
    pub(super) fn open_valid<R: Record>(
        &self,
        name: Name,
        sealed: &[u8],
        now: Timestamp,
    ) -> Result<Option<R>, Unreadable> {
        let is_valid = !self.has_expired(R::at(name), sealed, now);
        is_valid.then(|| self.open(name, sealed)).transpose()
    }

    /// An expiry counts only if the record opens, so that damage cannot make a counter vanish.
    pub(super) fn has_expired(&self, at: Address, sealed: &[u8], now: Timestamp) -> bool {
        Envelope::parse(sealed)
            .is_ok_and(|it| it.expires <= now && self.open_bytes(at, &it).is_ok())
    }

    /// The expiry that a record claims. Only opening it proves that.
    pub(super) fn claimed_expiry(sealed: &[u8]) -> Result<Timestamp, Unreadable> {
        Envelope::parse(sealed).map(|envelope| envelope.expires)
    }

    /// The expiry of a record of any kind, if it opens.
    pub(super) fn check(&self, at: Address, sealed: &[u8]) -> Result<Timestamp, Unreadable> {
        let envelope = Envelope::parse(sealed)?;
        self.open_bytes(at, &envelope).map(|_| envelope.expires)
    }

    /// The record under the first key, unless it is so already.
    pub(super) fn reseal(&self, at: Address, sealed: &[u8]) -> Result<Option<Vec<u8>>, Unreadable> {
        let envelope = Envelope::parse(sealed)?;
        if envelope.key_id == self.first.id {
            return Ok(None);
        }
        let plain = self.open_bytes(at, &envelope)?;
        Ok(Some(self.seal_bytes(envelope.format, at, envelope.expires, &plain)))
    }

    fn keys(&self) -> impl Iterator<Item = &SealKey> {
        std::iter::once(&*self.first).chain(&*self.others)
    }

    fn seal_bytes(&self, format: u8, at: Address, expires: Timestamp, plain: &[u8]) -> Vec<u8> {
        let header = [&[format][..], &self.first.id, &expires.unix().to_be_bytes()].concat();
        let nonce: [u8; 24] = random();
        let payload = Payload { msg: plain, aad: &[&header[..], &at.to_bytes()].concat() };
        #[expect(clippy::expect_used, reason = "it fails only beyond 256 GiB")]
        let body = self.first.cipher.encrypt(&nonce.into(), payload).expect("a short record");
        [&header[..], &nonce, &body].concat()
    }

    fn open_bytes(
        &self,
        at: Address,
        envelope: &Envelope<'_>,
    ) -> Result<Zeroizing<Vec<u8>>, Unreadable> {
        let key =
            self.keys().find(|key| key.id == envelope.key_id).ok_or(Unreadable::UnknownKey)?;
        let aad = &[envelope.header, &at.to_bytes()].concat();
        let plain = key.cipher.decrypt(&envelope.nonce.into(), Payload { msg: envelope.body, aad });
        plain.map(Zeroizing::new).map_err(|_| Unreadable::Damaged)
    }
}

impl fmt::Debug for Seal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} seal keys>", self.keys().count())
    }
}

struct SealKey {
    secret: Secret<32>,
    id: [u8; 4],
    cipher: XChaCha20Poly1305,
}

impl SealKey {
    fn new(secret: Secret<32>) -> Self {
        let id = mac(&secret, b"key id", &[]).expose().first_chunk().copied().unwrap_or_default();
        let cipher = XChaCha20Poly1305::new(mac(&secret, b"records", &[]).expose().into());
        Self { secret, id, cipher }
    }
}

struct Envelope<'a> {
    /// The format, the key's id and the expiry, as they stand in the record.
    header: &'a [u8],
    format: u8,
    key_id: [u8; 4],
    expires: Timestamp,
    nonce: [u8; 24],
    body: &'a [u8],
}

impl<'a> Envelope<'a> {
    fn parse(sealed: &'a [u8]) -> Result<Self, Unreadable> {
        let mut reader = Reader::new(sealed);
        let format = reader.u8()?;
        match format {
            FORMAT | INDEXED_FORMAT => {}
            0 => return Err(Unreadable::Damaged),
            newer => return Err(Unreadable::Newer(newer)),
        }
        let key_id = reader.array()?;
        let expires = Timestamp::from_unix(i64::from_be_bytes(reader.array()?));
        let header = &sealed[..sealed.len() - reader.rest().len()];
        Ok(Self { header, format, key_id, expires, nonce: reader.array()?, body: reader.rest() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bsf::Session;
    use crate::source::store::contract::{NEW_KEY, OLD_KEY, seal, session};

    #[test]
    fn the_file_is_read_as_editors_save_it() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = format!("# keys\n\n {} # new\n{OLD_KEY}", NEW_KEY.to_uppercase());
        let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.replace('\n', "\r\n").into(), text.replace('\n', "\r").into(), utf16] {
            std::fs::write::<_, Vec<u8>>(&file, bytes).unwrap();
            let keys = Seal::read(file.path()).unwrap().derive("a");
            assert_eq!(keys, [seal(&[NEW_KEY]).derive("a"), seal(&[OLD_KEY]).derive("a")].concat());
        }
    }

    #[test]
    fn a_bad_file_is_refused_without_showing_a_key() {
        let short = format!("{OLD_KEY}\n# next\n{}", &NEW_KEY[1..]);
        assert_eq!(Seal::parse(&short).unwrap_err(), "line 3 is not 64 hex digits");
        assert!(Seal::parse("# nothing\n").unwrap_err().contains("no key"));
        let many = format!("{OLD_KEY}\n").repeat(17);
        assert_eq!(Seal::parse(&many).unwrap_err(), "line 17: more than 16 keys");
    }

    #[test]
    fn generated_and_derived_keys_all_differ() {
        let [one, other] = [(); 2].map(|()| Seal::parse(&Seal::generate_line()).unwrap());
        assert_ne!(one.derive("a"), other.derive("a"));
        assert_ne!(one.derive("a"), one.derive("b"));
    }

    #[test]
    fn a_record_opens_only_whole_in_its_place_and_with_its_key() {
        let (old, session) = (seal(&[OLD_KEY]), session("a@example.net", 1));
        let sealed = old.seal([1; 16], session.expires, &session);
        assert_ne!(sealed, old.seal([1; 16], session.expires, &session));
        assert_eq!(seal(&[NEW_KEY, OLD_KEY]).open([1; 16], &sealed), Ok(session));

        let open = |seal: &Seal, name, bytes: &[u8]| seal.open::<Session>(name, bytes).unwrap_err();
        assert_eq!(open(&old, [2; 16], &sealed), Unreadable::Damaged);
        assert_eq!(open(&seal(&[NEW_KEY]), [1; 16], &sealed), Unreadable::UnknownKey);
        for at in 0..sealed.len() {
            assert_eq!(open(&old, [1; 16], &sealed[..at]), Unreadable::Damaged);
            let mut changed = sealed.clone();
            changed[at] ^= 2;
            let expected = match at {
                0 => Unreadable::Newer(3),
                1..5 => Unreadable::UnknownKey,
                _ => Unreadable::Damaged,
            };
            assert_eq!(open(&old, [1; 16], &changed), expected);
        }
    }
}
