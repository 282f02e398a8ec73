//! A disk in memory that fills up, loses power, and spoils a write.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::super::folder::{Access, DRAFT, Disk, WITNESS};

#[derive(Clone, Debug)]
pub(super) struct FaultyDisk(pub(super) Arc<Mutex<Device>>);

#[derive(Debug, Default)]
pub(super) struct Device {
    random: Rng,
    files: Vec<File>,
    names: BTreeMap<String, usize>,
    /// The power fails after this many writes and syncs.
    pub(super) power_for: Option<u32>,
    /// After this many writes, one is lost, torn or flipped.
    pub(super) good_writes: Option<u32>,
    pub(super) is_full: bool,
    /// The witness takes no write once it has its name, and so knows nothing.
    pub(super) mutes_witness: bool,
}

#[derive(Debug, Default)]
struct File {
    /// What a read gives, and what survives a power cut in any case.
    cached: Vec<u8>,
    stored: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
}

fn put(bytes: &mut Vec<u8>, at: usize, data: &[u8]) {
    bytes.resize(bytes.len().max(at + data.len()), 0);
    bytes[at..][..data.len()].copy_from_slice(data);
}

impl FaultyDisk {
    pub(super) fn new(seed: u64) -> Self {
        Self(Arc::new(Device { random: Rng::with_seed(seed), ..Device::default() }.into()))
    }
}

impl Device {
    /// Each write since the last sync has arrived in whole, in part or not at all.
    pub(super) fn restart(&mut self) {
        self.power_for = None;
        for file in &mut self.files {
            for (at, data) in file.unsynced.drain(..) {
                let cut = self.random.usize(..=data.len());
                let part = [0..0, 0..cut, cut..data.len(), 0..data.len()];
                let part = part[self.random.usize(..4)].clone();
                put(&mut file.stored, at + part.start, &data[part]);
            }
            file.cached = file.stored.clone();
        }
    }

    pub(super) fn stored(&mut self, name: &str) -> Option<&mut Vec<u8>> {
        Some(&mut self.files[*self.names.get(name)?].stored)
    }

    fn spend_power(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.power_for {
            *left = left.checked_sub(1).ok_or(ErrorKind::BrokenPipe)?;
        }
        Ok(())
    }
}

impl Disk for FaultyDisk {
    fn open(&self, name: &str, _: Access) -> io::Result<Option<Box<dyn StorageBackend>>> {
        let number = self.0.lock().names.get(name).copied();
        Ok(number.map(|number| Box::new(Handle(self.clone(), number)) as _))
    }

    fn draft(&self) -> io::Result<Box<dyn StorageBackend>> {
        let device = &mut *self.0.lock();
        device.names.insert(DRAFT.into(), device.files.len());
        device.files.push(File::default());
        Ok(Box::new(Handle(self.clone(), device.files.len() - 1)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let device = &mut *self.0.lock();
        device.spend_power()?;
        let number = device.names.remove(from).ok_or(ErrorKind::NotFound)?;
        device.names.insert(to.into(), number);
        Ok(())
    }

    fn check_room(&self) -> io::Result<()> {
        if self.0.lock().is_full { Err(ErrorKind::StorageFull.into()) } else { Ok(()) }
    }

    /// So that redb reads back what it has written.
    fn cache_bytes(&self) -> usize {
        0
    }
}

#[derive(Debug)]
struct Handle(FaultyDisk, usize);

impl StorageBackend for Handle {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.0.lock().files[self.1].cached.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let device = self.0.0.lock();
        let bytes = device.files[self.1].cached.get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(bytes.ok_or(io::Error::from(ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let device = &mut *self.0.0.lock();
        device.spend_power()?;
        let File { cached, stored, .. } = &mut device.files[self.1];
        [cached, stored].into_iter().for_each(|bytes| bytes.resize(length as usize, 0));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let device = &mut *self.0.0.lock();
        device.spend_power()?;
        let File { stored, unsynced, .. } = &mut device.files[self.1];
        unsynced.drain(..).for_each(|(at, data)| put(stored, at, &data));
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.check_room()?;
        let (device, at, mut kept) = (&mut *self.0.0.lock(), offset as usize, data.to_vec());
        device.spend_power()?;
        if data.is_empty() || device.mutes_witness && device.names.get(WITNESS) == Some(&self.1) {
            return Ok(());
        }
        let is_bad = device.good_writes == Some(0);
        device.good_writes = device.good_writes.and_then(|left| left.checked_sub(1));
        let (random, file) = (&mut device.random, &mut device.files[self.1]);
        match is_bad.then(|| random.u8(..3)) {
            None => {}
            Some(0) => kept.clear(),
            Some(1) => kept.truncate(random.usize(..data.len())),
            // The start of a page is where its rows are.
            Some(_) => kept[random.usize(..data.len().min(400))] ^= 1 << random.u8(..8),
        }
        // The kernel's cache may hide the fault until the next restart.
        put(&mut file.cached, at, if random.bool() { data } else { &kept });
        file.unsynced.push((at, kept));
        Ok(())
    }
}
