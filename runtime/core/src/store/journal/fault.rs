//! A full or failing disk on demand.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, PoisonError};

use rustix::io::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskFault {
    /// A write stops halfway, with ENOSPC.
    Full,
    /// A write seems to work, and the sync after it gives EIO.
    Failing,
}

/// Clones share one setting, so a fault can be switched from another thread, and for several stores at once.
#[derive(Clone, Debug, Default)]
pub struct DiskSwitch(Arc<Mutex<Option<DiskFault>>>);

impl DiskSwitch {
    pub fn set(&self, fault: Option<DiskFault>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = fault;
    }

    /// The error that such a disk gives.
    pub fn check(&self) -> io::Result<()> {
        match *self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            None => Ok(()),
            Some(DiskFault::Full) => Err(Errno::NOSPC.into()),
            Some(DiskFault::Failing) => Err(Errno::IO.into()),
        }
    }

    pub(in crate::store) fn write_durably(
        &self,
        file: &File,
        bytes: &[u8],
        offset: u64,
    ) -> io::Result<()> {
        self.write(file, bytes, offset).and_then(|()| file.sync_data())
    }

    /// For a write that is synced next. It gives the error of either.
    pub(in crate::store) fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
        let fault = self.check();
        let full = fault.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::StorageFull);
        file.write_all_at(if full { &bytes[..bytes.len() / 2] } else { bytes }, offset)?;
        fault
    }
}
