//! The file as redb gets it: every read is checked, and a reader's writes stay in memory.
//!
//! redb checks its pages only when it opens a file. A page that the disk lost or changed later would
//! be believed, and copied into the next commit under a fresh checksum.

use std::collections::BTreeMap;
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
    /// What has been written, by the number of its block.
    blocks: BTreeMap<u64, Vec<u8>>,
}

impl CheckedFile {
    pub(super) fn new(file: Box<dyn StorageBackend>, access: Access) -> Result<Self, BackendError> {
        let overlay = Overlay { length: file.len()?, blocks: BTreeMap::new() };
        let overlay = (access == Access::Read).then(|| overlay.into());
        Ok(Self(Arc::new(Inner { file, checksums: Mutex::default(), overlay })))
    }

    /// Reads every known block again, also those that redb has in its cache.
    pub(super) fn scrub(&self) -> Result<(), BackendError> {
        let (Inner { file, checksums, .. }, mut block) = (&*self.0, [0; BLOCK]);
        for number in 0.. {
            let mut checksums = checksums.lock();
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

    fn overlaid_block(&self, overlay: &Overlay, number: u64) -> Result<Vec<u8>, BackendError> {
        if let Some(block) = overlay.blocks.get(&number) {
            return Ok(block.clone());
        }
        let (offset, mut block) = (number * BLOCK as u64, vec![0; BLOCK]);
        let stored = self.0.file.len()?.saturating_sub(offset).min(BLOCK as u64) as usize;
        self.read_file(offset, &mut block[..stored]).map(|()| block)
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
        if offset.saturating_add(out.len() as u64) > overlay.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        for (number, within, part) in pieces(offset, out.len()) {
            let block = self.overlaid_block(&overlay, number)?;
            out[part.clone()].copy_from_slice(&block[within..][..part.len()]);
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let Some(mut overlay) = self.0.overlay.as_ref().map(Mutex::lock) else {
            let mut checksums = self.0.checksums.lock();
            for (number, within, part) in pieces(offset, data.len()) {
                *checksums.at(number) = if within == 0 { checksum(&data[part]) } else { (0, 0) };
            }
            return self.0.file.write(offset, data);
        };
        for (number, within, part) in pieces(offset, data.len()) {
            let mut block = self.overlaid_block(&overlay, number)?;
            block[within..][..part.len()].copy_from_slice(&data[part]);
            overlay.blocks.insert(number, block);
        }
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
        for (number, _, part) in pieces(offset, bytes.len()).filter(|(_, within, _)| *within == 0) {
            let (known, bytes) = (self.at(number), &bytes[part]);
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

/// Cuts a span of the file at its blocks: the block, where in it, and which part of the span.
fn pieces(
    offset: u64,
    length: usize,
) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
    let (first, skipped) = (offset / BLOCK as u64, offset as usize % BLOCK);
    (0..(skipped + length).div_ceil(BLOCK)).map(move |step| {
        let part = (step * BLOCK).saturating_sub(skipped)..length.min((step + 1) * BLOCK - skipped);
        (first + step as u64, if step == 0 { skipped } else { 0 }, part)
    })
}
