//! The data folder, behind a trait that lets tests put a faulty disk in its place.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{
    DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown,
};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::StorageBackend;
use redb::backends::FileBackend;

use super::failure::Failure;
use crate::bsf::StoreError;

pub(super) const DATABASE: &str = "store.redb";
pub(super) const WITNESS: &str = "store.witness";

/// A file gets its real name only when it is whole.
pub(super) const DRAFT: &str = "store.new";

/// What must fit on the disk for it to count as having room.
const ROOM_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
}

pub(super) trait Disk: Send + Sync {
    /// `None` if there is no such file.
    fn open(&self, name: &str, access: Access) -> io::Result<Option<Box<dyn StorageBackend>>>;

    /// An empty file named [`DRAFT`].
    fn draft(&self) -> io::Result<Box<dyn StorageBackend>>;

    /// Returns once the new name would survive a power cut.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;

    /// Fails unless the database could grow.
    fn check_room(&self) -> io::Result<()>;

    /// Enough for the inner pages of redb's trees. The kernel caches the rest.
    fn cache_bytes(&self) -> usize {
        32 << 20
    }
}

pub(super) struct Folder {
    path: PathBuf,
    /// Holds the lock.
    handle: File,
}

impl Folder {
    /// Makes the folder if it is absent, and keeps other processes out.
    pub(super) fn lock(path: &Path) -> Result<Arc<dyn Disk>, Failure> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let folder = Self::unlocked(path)?;
        folder.handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError("another process is using it".into()).into(),
            TryLockError::Error(error) => Failure::from(error),
        })?;
        // A folder that holds other files is not ours to close off, and a mounted volume may
        // belong to another user. The files themselves are private in any case.
        if fs::read_dir(path)?.next().is_none() {
            let _ = folder.handle.set_permissions(Permissions::from_mode(0o700));
            // The folder may be new. Its parent need not be readable.
            let _ = File::open(path.join("..")).and_then(|parent| parent.sync_all());
        }
        Ok(Arc::new(folder))
    }

    /// Refuses to make a store where there is none.
    pub(super) fn lock_existing(path: &Path) -> Result<Arc<dyn Disk>, Failure> {
        match Self::holds_store(path)? {
            true => Self::lock(path),
            false => Err(StoreError("it holds no store".into()).into()),
        }
    }

    pub(super) fn unlocked(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.to_owned(), handle: File::open(path)? })
    }

    pub(super) fn holds_store(path: &Path) -> io::Result<bool> {
        Ok(path.join(DATABASE).try_exists()? || path.join(WITNESS).try_exists()?)
    }

    fn create_draft(&self) -> io::Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true).mode(0o600);
        let draft = options.open(self.path.join(DRAFT))?;
        // Or a command that root runs would lock the node's user out.
        if let Some(old) =
            [DATABASE, WITNESS].iter().find_map(|it| fs::metadata(self.path.join(it)).ok())
        {
            let _ = fchown(&draft, Some(old.uid()), Some(old.gid()));
        }
        Ok(draft)
    }
}

impl Disk for Folder {
    fn open(&self, name: &str, access: Access) -> io::Result<Option<Box<dyn StorageBackend>>> {
        match File::options().read(true).write(access == Access::Write).open(self.path.join(name)) {
            Ok(file) => Ok(Some(Box::new(FileBackend::new(file)))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(io::Error::new(error.kind(), format!("{name}: {error}"))),
        }
    }

    fn draft(&self) -> io::Result<Box<dyn StorageBackend>> {
        Ok(Box::new(FileBackend::new(self.create_draft()?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))?;
        self.handle.sync_all()
    }

    fn check_room(&self) -> io::Result<()> {
        let end = fs::metadata(self.path.join(DATABASE)).map_or(0, |file| file.len());
        let written = self.create_draft().and_then(|file| {
            // Random, since a file system may compress.
            file.write_all_at(&Vec::from_iter((0..ROOM_BYTES).map(|_| fastrand::u8(..))), end)?;
            file.sync_data()
        });
        let _ = fs::remove_file(self.path.join(DRAFT));
        written
    }
}
