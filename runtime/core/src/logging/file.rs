//! A log file that holds only whole lines, and is rotated by size.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::{LogError, LogFile};
use crate::anchor::is_gone;

pub(super) struct RotatingFile {
    config: LogFile,
    /// `None` after a failure, until the next line opens it again.
    open: Option<File>,
    /// The run's folder. Another that takes its path gets no line.
    folder: Option<File>,
}

impl LogFile {
    /// Generation 0 is the current file.
    fn path(&self, generation: usize) -> PathBuf {
        let suffix = if generation == 0 { String::new() } else { format!(".{generation}") };
        self.dir.join("logs").join(format!("{}{suffix}.jsonl", self.name))
    }
}

impl RotatingFile {
    /// A full disk is no error, since it must not keep a host from starting: each line tries again.
    pub(super) fn open(config: LogFile) -> Result<Self, LogError> {
        let path = config.path(0);
        let open = match open_whole_lines(&path) {
            Ok(open) => Some(open),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
                ) =>
            {
                None
            }
            Err(source) => return Err(LogError::Open { path, source }),
        };
        Ok(RotatingFile { folder: File::open(&config.dir).ok(), config, open })
    }

    /// Opens the file again if somebody has moved or deleted it.
    pub(super) fn append(&mut self, line: &[u8]) -> io::Result<()> {
        let path = self.config.path(0);
        let mut file = match self.open.take().filter(|file| !is_gone(file, &path)) {
            Some(file) => file,
            None if self.folder.as_ref().is_some_and(|held| is_gone(held, &self.config.dir)) => {
                return Err(io::ErrorKind::NotFound.into());
            }
            None => open_whole_lines(&path)?,
        };
        let mut length = file.metadata()?.len();
        if length > 0 && length + line.len() as u64 > self.config.rotate_at_bytes {
            self.rotate()?;
            (file, length) = (open_whole_lines(&path)?, 0);
        }
        if let Err(error) = file.write_all(line) {
            // If this fails too, the next opening cuts the torn line off.
            let _ = file.set_len(length);
            return Err(error);
        }
        self.open = Some(file);
        Ok(())
    }

    fn rotate(&self) -> io::Result<()> {
        let config = &self.config;
        if config.keep == 0 {
            return fs::remove_file(config.path(0));
        }
        // Shifting stops at the first gap, so a rotation that is tried again does not push more history out.
        let last = (1..config.keep)
            .find(|generation| !config.path(*generation).exists())
            .unwrap_or(config.keep);
        (0..last).rev().try_for_each(|generation| {
            fs::rename(config.path(generation), config.path(generation + 1))
        })
    }
}

/// Opens a file for appending, without the unfinished line that a kill or a full disk may have left at its end.
fn open_whole_lines(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut file = File::options().read(true).append(true).create(true).open(path)?;
    let length = file.metadata()?.len();
    let mut whole = length;
    let mut buffer = [0; 4096];
    while whole > 0 {
        let start = whole.saturating_sub(buffer.len() as u64);
        let block = &mut buffer[..(whole - start) as usize];
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(block)?;
        let newline = block.iter().rposition(|byte| *byte == b'\n');
        whole = start + newline.map_or(0, |at| at as u64 + 1);
        if newline.is_some() {
            break;
        }
    }
    if whole < length {
        file.set_len(whole)?;
    }
    Ok(file)
}
