//! The file as redb gets it: every read is checked, and a reader's writes stay in memory.
//!
//! redb checks its pages only when it opens a file. A page that the disk lost or changed later would
//! be believed, and copied into the next commit under a fresh checksum.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};
use xxhash_rust::xxh3::xxh3_64;

use super::folder::Access;

const BLOCK: usize = 4096;

/// Blocks between two reports of the progress, which are 256 MiB.
const REPORT_EVERY: u64 = 1 << 16;

#[derive(Clone, Debug)]
pub(super) struct CheckedFile(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: Box<dyn StorageBackend>,
    /// Held during each read and write, so that a block and its checksum change together.
    checksums: Mutex<Checksums>,
    /// redb cannot open a crashed file without writing, nor may a full disk take that.
    overlay: Option<Mutex<Overlay>>,
}

#[derive(Debug, Default)]
struct Checksums {
    /// For each block, how many of its first bytes are known, and their checksum.
    blocks: Vec<(u16, u32)>,
    first_reads: u64,
}

#[derive(Debug)]
struct Overlay {
    length: u64,
    /// Each with its offset, the oldest first. A reader makes only a few.
    writes: Vec<(u64, Vec<u8>)>,
}

impl CheckedFile {
    pub(super) fn new(file: Box<dyn StorageBackend>, access: Access) -> Result<Self, BackendError> {
        let overlay = Overlay { length: file.len()?, writes: Vec::new() };
        let overlay = (access == Access::Read).then(|| overlay.into());
        Ok(Self(Arc::new(Inner { file, checksums: Mutex::default(), overlay })))
    }

    /// Reads every known block again, also those that redb has in its cache.
    ///
    /// `file` is opened anew, since another may have taken its name.
    pub(super) fn scrub(&self, file: &dyn StorageBackend) -> Result<(), BackendError> {
        let mut block = [0; BLOCK];
        for number in 0.. {
            let mut checksums = self.0.checksums.lock();
            let Some(&(known, _)) = checksums.blocks.get(number) else { break };
            let (offset, block) = ((number * BLOCK) as u64, &mut block[..known.into()]);
            file.read(offset, block)?;
            checksums.check(offset, block)?;
        }
        Ok(())
    }

    fn read_file(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut checksums = self.0.checksums.lock();
        self.0.file.read(offset, out)?;
        Ok(checksums.check(offset, out)?)
    }
}

impl StorageBackend for CheckedFile {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.overlay.as_ref().map_or_else(|| self.0.file.len(), |it| Ok(it.lock().length))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let Some(overlay) = self.0.overlay.as_ref().map(Mutex::lock) else {
            return self.read_file(offset, out);
        };
        let end = offset.saturating_add(out.len() as u64);
        if end > overlay.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        let (stored, added) =
            out.split_at_mut((self.0.file.len()?.clamp(offset, end) - offset) as usize);
        self.read_file(offset, stored)?;
        added.fill(0);
        for (start, data) in &overlay.writes {
            for at in offset.max(*start)..end.min(start + data.len() as u64) {
                out[(at - offset) as usize] = data[(at - start) as usize];
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let Some(mut overlay) = self.0.overlay.as_ref().map(Mutex::lock) else {
            let mut checksums = self.0.checksums.lock();
            *checksums.at(offset / BLOCK as u64) = (0, 0);
            for (number, bytes) in blocks(offset, data) {
                *checksums.at(number) = checksum(bytes);
            }
            return self.0.file.write(offset, data);
        };
        overlay.writes.retain(|(start, old)| (*start, old.len()) != (offset, data.len()));
        overlay.writes.push((offset, data.to_vec()));
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let Some(overlay) = &self.0.overlay else {
            let mut checksums = self.0.checksums.lock();
            checksums.blocks.truncate(length as usize / BLOCK);
            return self.0.file.set_len(length);
        };
        overlay.lock().length = length;
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.0.overlay.is_some() { Ok(()) } else { self.0.file.sync_data() }
    }
}

impl Checksums {
    fn at(&mut self, number: u64) -> &mut (u16, u32) {
        self.blocks.resize(self.blocks.len().max(number as usize + 1), (0, 0));
        &mut self.blocks[number as usize]
    }

    /// What is read for the first time is believed, since redb is then checking the whole file.
    fn check(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        for (number, bytes) in blocks(offset, bytes) {
            let known = self.at(number);
            if known.0 == 0 {
                *known = checksum(bytes);
                self.first_reads += 1;
                if self.first_reads.is_multiple_of(REPORT_EVERY) {
                    tracing::info!(checked_mib = self.first_reads / 256, "checking the store");
                }
            } else if bytes.get(..known.0.into()).is_some_and(|start| checksum(start) != *known) {
                let cause = format!("block {number} is not as it was written");
                return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
            }
        }
        Ok(())
    }
}

fn checksum(bytes: &[u8]) -> (u16, u32) {
    (bytes.len() as u16, xxh3_64(bytes) as u32)
}

/// The blocks that begin among these bytes, each with its number.
fn blocks(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    let first = offset.div_ceil(BLOCK as u64);
    let bytes = bytes.get((first * BLOCK as u64 - offset) as usize..).unwrap_or_default();
    (first..).zip(bytes.chunks(BLOCK))
}
