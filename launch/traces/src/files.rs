//! The files of one trace, and their records one file after another.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use zip::ZipArchive;

use super::columns::Columns;
use super::record::{Record, Records};
use super::tally::Remarks;
use super::{Reading, layout, parquet, workbook};
use crate::input::{self, escape_controls, is_aside, is_checksum, read_head};

const DEEPEST_FOLDER: u32 = 8;

/// Files and folders, as they were given. Never empty.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Paths(Vec<PathBuf>);

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "write a path in quotes, or a list of them")]
enum Written {
    One(PathBuf),
    Several(Vec<PathBuf>),
}

impl TryFrom<Written> for Paths {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        match written {
            Written::One(path) => Ok(path.into()),
            Written::Several(paths) => Self::new(paths).ok_or("the list names no file"),
        }
    }
}

impl From<Paths> for Written {
    fn from(Paths(mut paths): Paths) -> Self {
        if paths.len() == 1 { Self::One(paths.remove(0)) } else { Self::Several(paths) }
    }
}

impl From<PathBuf> for Paths {
    fn from(path: PathBuf) -> Self {
        Self(vec![path])
    }
}

impl std::fmt::Display for Paths {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}{}", self.0[0].display(), self.others())
    }
}

impl Paths {
    pub fn new(paths: Vec<PathBuf>) -> Option<Self> {
        (!paths.is_empty()).then_some(Self(paths))
    }

    pub fn map(&self, change: impl Fn(&Path) -> PathBuf) -> Self {
        Self(self.0.iter().map(|path| change(path)).collect())
    }

    pub fn is_unicode(&self) -> bool {
        self.0.iter().all(|path| path.to_str().is_some())
    }

    /// For a summary: without the folders above.
    pub fn name(&self) -> String {
        let first = self.0[0].file_name().unwrap_or(self.0[0].as_os_str());
        format!("{}{}", first.to_string_lossy(), self.others())
    }

    fn others(&self) -> String {
        if self.0.len() == 1 { String::new() } else { format!(" and {} more", self.0.len() - 1) }
    }

    /// In the order given, and within a folder in the order of their names.
    pub fn files(&self) -> Result<Vec<PathBuf>> {
        Ok(self.list()?.0)
    }

    /// Those, and what is left out of the folders.
    pub(crate) fn list(&self) -> Result<(Vec<PathBuf>, Remarks)> {
        let (mut files, mut remarks) = (Vec::new(), Remarks::default());
        for path in &self.0 {
            let before = files.len();
            add_files(path, 0, &mut files, &mut remarks).with_context(|| shown(path))?;
            ensure!(files.len() > before, "{}: the folder holds no data file", shown(path));
        }
        Ok((files, remarks))
    }
}

pub(crate) fn shown(path: &Path) -> String {
    escape_controls(&path.to_string_lossy())
}

/// Whether a file of this name is left out.
fn leaves_out(name: &str, remarks: &mut Remarks) -> bool {
    // Hundreds of checksums must not hide a file that matters from the note.
    let kind = if is_checksum(name) { "checksum files" } else { "hidden files, markers and notes" };
    is_aside(name)
        .then(|| remarks.add(&format!("passed over {kind}"), 1, 0, name.as_bytes()))
        .is_some()
}

fn add_files(
    path: &Path,
    depth: u32,
    files: &mut Vec<PathBuf>,
    remarks: &mut Remarks,
) -> Result<()> {
    if !path.is_dir() {
        files.push(path.to_owned());
        return Ok(());
    }
    ensure!(depth < DEEPEST_FOLDER, "its folders are over {DEEPEST_FOLDER} deep");
    let mut names = Vec::new();
    for entry in fs::read_dir(path).context("cannot read the folder")? {
        names.push(entry?.file_name());
    }
    names.sort_by_cached_key(|name| (natural(&name.to_string_lossy()), name.clone()));
    names.retain(|name| !leaves_out(&name.to_string_lossy(), remarks));
    names.iter().try_for_each(|name| add_files(&path.join(name), depth + 1, files, remarks))
}

/// A key by which `part-9` comes before `part-10`.
fn natural(name: &str) -> Vec<(usize, Vec<u8>)> {
    let runs = name.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit());
    let key = |run: &[u8]| match run[0].is_ascii_digit() {
        true => {
            let digits: Vec<_> = run.iter().copied().skip_while(|digit| *digit == b'0').collect();
            (digits.len(), digits)
        }
        false => (usize::MAX, run.to_vec()),
    };
    runs.map(key).collect()
}

/// Hive and Spark move a column out of the files, into folders called `NAME=VALUE`.
pub(crate) fn partition(path: &str, reading: &Reading, remarks: &mut Remarks) -> Record<'static> {
    let folders = path.rsplit('/').skip(1).filter_map(|folder| folder.split_once('='));
    let is_read = |value| value != "__HIVE_DEFAULT_PARTITION__" && !reading.as_released;
    let (names, cells): (Vec<_>, Vec<_>) = folders
        .filter(|(_, value)| is_read(*value))
        .map(|(name, value)| (name.as_bytes(), value.as_bytes()))
        .unzip();
    let columns = Columns::named(names.iter().copied(), reading).unwrap_or_default();
    let unread = (0..names.len()).filter(|at| columns.is_unread_address(*at, cells[*at]));
    unread.for_each(|at| remarks.add_unread(names[at]));
    columns.pick(0, |at| Some(cells[at].to_vec().into()))
}

/// The content decides the format. Parquet and workbooks are read out of order, so not from a pipe.
pub(crate) fn open(
    path: &Path,
    reading: &Arc<Reading>,
    remarks: &mut Remarks,
) -> Result<Box<dyn Records>> {
    if path.is_file() {
        let mut file = File::open(path).context("cannot open the file")?;
        let magic = read_head(&mut file, 4)?;
        if magic == b"PAR1" {
            return parquet::open(file, reading, remarks);
        } else if workbook::is_one(&magic, &file) {
            return workbook::open(path, reading, remarks);
        } else if magic.starts_with(b"PK")
            && let Ok(zip) = ZipArchive::new(file)
        {
            let names = Vec::from_iter(zip.file_names().flatten());
            let data = input::data_member(names.iter().map(|name| &**name).collect())?;
            for name in names.iter().filter(|name| *name != data && !name.ends_with('/')) {
                remarks.add("passed over other files in the archive", 1, 0, name.as_bytes());
            }
        }
    }
    layout::open(input::open(path)?, reading, remarks)
}
