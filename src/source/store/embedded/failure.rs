//! How much an error spoils.

use std::io::{self, ErrorKind};

use crate::bsf::StoreError;
use crate::source::store::record::Unreadable;

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    /// One call fails, before it has changed anything.
    #[error("{}", .0.0)]
    Refused(#[from] StoreError),
    /// The whole commit fails, and the database must be opened again.
    #[error("{0}")]
    Disk(redb::Error),
    /// Trying again cannot help.
    #[error("{0}. To go on, stop the node and run `zn-gateway store repair`")]
    Damaged(String),
}

impl Failure {
    pub(super) fn damaged(cause: impl std::fmt::Display) -> Self {
        Self::Damaged(format!("store.redb is damaged: {cause}"))
    }

    fn of(error: redb::Error) -> Self {
        use redb::Error::{Corrupted, Io, TableDoesNotExist, UpgradeRequired};
        match &error {
            Corrupted(_) | UpgradeRequired(_) | TableDoesNotExist(_) => {
                Self::damaged(format_args!("redb cannot read it ({error})"))
            }
            Io(io) if matches!(io.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) => {
                Self::damaged(io)
            }
            _ => Self::Disk(error),
        }
    }
}

impl From<Unreadable> for Failure {
    fn from(error: Unreadable) -> Self {
        Self::Refused(error.into())
    }
}

macro_rules! disk_errors {
    ($($error:ty),+) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::of(error.into())
            }
        }
    )+};
}
disk_errors!(io::Error, redb::BackendError, redb::StorageError, redb::TableError);
disk_errors!(redb::DatabaseError, redb::TransactionError, redb::CommitError);
