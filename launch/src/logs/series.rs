//! One writer's log, read across its rotations: `NAME.2.jsonl`, `NAME.1.jsonl`, `NAME.jsonl`.
//!
//! Rotation renames files under the reader, so a file is known by its inode and not by its name.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::entry::Entry;

/// Many times a line that lists every transfer of a block.
const LONGEST_LINE_BYTES: usize = 8 << 20;
/// Bounds the search for rotated files when a stray file has a large number in its name.
const MOST_ROTATIONS: u32 = 9_999;

/// The name of each series in `folder`, with the number of its oldest file.
pub(super) fn list(folder: &Path) -> io::Result<BTreeMap<String, u32>> {
    let mut found = BTreeMap::new();
    for file in unless_missing(fs::read_dir(folder))?.into_iter().flatten() {
        let name = file?.file_name();
        let Some(stem) = name.to_str().and_then(|name| name.strip_suffix(".jsonl")) else {
            continue;
        };
        let rotated = stem.rsplit_once('.').and_then(|(name, digits)| {
            let number = digits.parse().ok().filter(|_| !digits.starts_with(['0', '+']))?;
            (number <= MOST_ROTATIONS).then_some((name, number))
        });
        let (name, number) = rotated.unwrap_or((stem, 0));
        let oldest = found.entry(name.to_owned()).or_insert(0);
        *oldest = number.max(*oldest);
    }
    Ok(found)
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

/// An open file. While it is open, no other file can take its inode.
struct Part {
    reader: BufReader<File>,
    inode: u64,
}

pub(super) struct Series {
    folder: PathBuf,
    pub(super) name: String,
    /// The highest number that the folder was seen to hold.
    pub(super) oldest: u32,
    current: Option<Part>,
    /// Once this is known, nothing more is written to `current`.
    successor: Option<Part>,
    /// The files that were older than `current` when it was opened, by inode and length.
    older: Vec<(u64, u64)>,
    /// The line so far. Its end may not be written yet.
    line: Vec<u8>,
    is_too_long: bool,
    pub(super) unreadable_lines: u64,
    /// Rotation deleted the file being read, and so perhaps newer ones that were never opened.
    pub(super) fell_behind: bool,
}

impl Series {
    pub(super) fn new(folder: &Path, name: &str) -> Self {
        Self {
            folder: folder.to_owned(),
            name: name.to_owned(),
            oldest: 0,
            current: None,
            successor: None,
            older: Vec::new(),
            line: Vec::new(),
            is_too_long: false,
            unreadable_lines: 0,
            fell_behind: false,
        }
    }

    pub(super) fn path(&self, number: u32) -> PathBuf {
        self.folder.join(match number {
            0 => format!("{}.jsonl", self.name),
            _ => format!("{}.{number}.jsonl", self.name),
        })
    }

    /// The next entry, or `None` for now. With `is_last`, a line without an end is not waited for.
    pub(super) fn next(&mut self, is_last: bool) -> io::Result<Option<Entry>> {
        loop {
            if !self.read_to_line_end()? {
                if self.successor.is_some() {
                    self.current = self.successor.take();
                } else {
                    self.successor = self.open_successor()?;
                    if self.successor.is_some() {
                        // Lines may have come between the last read and the rotation.
                        continue;
                    }
                    if is_last && !self.line.is_empty() {
                        return Ok(self.take_line());
                    }
                    if !self.step_back()? {
                        return Ok(None);
                    }
                }
            }
            if let Some(entry) = self.take_line() {
                return Ok(Some(entry));
            }
        }
    }

    /// False if the file ends first.
    fn read_to_line_end(&mut self) -> io::Result<bool> {
        let Some(part) = &mut self.current else { return Ok(false) };
        loop {
            let room = (LONGEST_LINE_BYTES - self.line.len()) as u64;
            part.reader.by_ref().take(room).read_until(b'\n', &mut self.line)?;
            if self.line.ends_with(b"\n") || self.line.len() < LONGEST_LINE_BYTES {
                return Ok(self.line.ends_with(b"\n"));
            }
            self.is_too_long = true;
            self.line.clear();
        }
    }

    fn take_line(&mut self) -> Option<Entry> {
        let line = std::mem::take(&mut self.line);
        let entry = Entry::parse(&line);
        let is_torn = entry.is_none() && !line.trim_ascii().is_empty();
        self.unreadable_lines += u64::from(std::mem::take(&mut self.is_too_long) || is_torn);
        entry.or_else(|| Entry::after_torn_start(&line))
    }

    /// Returns to the start of an unfinished line, which a restarted host cuts off and writes over.
    /// True if the file was emptied in place, as logrotate's `copytruncate` does, and is read anew.
    fn step_back(&mut self) -> io::Result<bool> {
        let Some(part) = &mut self.current else { return Ok(false) };
        part.reader.seek(SeekFrom::Current(-(std::mem::take(&mut self.line).len() as i64)))?;
        let is_cut = part.reader.get_ref().metadata()?.len() < part.reader.stream_position()?;
        if is_cut {
            part.reader.rewind()?;
        }
        Ok(is_cut)
    }

    /// Opens the file that follows the current one, or the oldest.
    fn open_successor(&mut self) -> io::Result<Option<Part>> {
        let current = self.current.as_ref().map(|part| part.inode);
        if current.is_some() && self.inode(0)? == current {
            return Ok(None);
        }
        loop {
            let files = self.files()?;
            let place = files.iter().position(|(_, inode)| Some(*inode) == current);
            // Somebody may have moved the current file away, and left the rotated ones.
            let is_read = |file: &(u32, u64)| self.older.contains(&self.identity(*file));
            let end = place.or_else(|| files.iter().position(is_read)).unwrap_or(files.len());
            let Some(&(number, inode)) = files[..end].last() else { return Ok(None) };
            let file = unless_missing(File::open(self.path(number)))?;
            // If anything moved meanwhile, the list may have missed a file.
            if let Some(file) = file
                && self.files()? == files
            {
                self.fell_behind |= current.is_some() && end == files.len() && number > 0;
                self.older = files[end..].iter().map(|file| self.identity(*file)).collect();
                return Ok(Some(Part { reader: BufReader::new(file), inode }));
            }
        }
    }

    /// A closed file's inode alone may pass to a new one.
    fn identity(&self, (number, inode): (u32, u64)) -> (u64, u64) {
        (inode, fs::metadata(self.path(number)).map_or(0, |metadata| metadata.len()))
    }

    /// Numbers and inodes, the newest file first.
    fn files(&self) -> io::Result<Vec<(u32, u64)>> {
        let (mut files, mut number, mut oldest) = (Vec::new(), 0, self.oldest);
        // A rotation under way leaves a gap of one.
        while number <= oldest + 2 {
            if let Some(inode) = self.inode(number)? {
                files.push((number, inode));
                oldest = oldest.max(number);
            }
            number += 1;
        }
        Ok(files)
    }

    fn inode(&self, number: u32) -> io::Result<Option<u64>> {
        let metadata = unless_missing(fs::metadata(self.path(number)))?;
        Ok(metadata.filter(fs::Metadata::is_file).map(|metadata| metadata.ino()))
    }
}
