//! Files of regions, and the preset that ships inside the binary.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use spchain_runtime::topology::Region;

use super::escape_controls;
use super::toml_file::TomlFile;

const PRESET: (&str, &str) = ("continents", include_str!("../../regions/continents.toml"));

/// Reads the file at this path or, if there is none, the preset. `continents:3` is its first three.
pub(crate) fn load_regions(name_or_path: &Path) -> Result<Vec<Region>> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Regions {
        #[serde(default)]
        region: Vec<Region>,
    }

    let word = name_or_path.to_string_lossy();
    let (name, first) = word.split_once(':').map_or((&*word, None), |(name, n)| (name, Some(n)));
    let (file, first) = match name_or_path.try_exists() {
        Ok(false) if word.eq_ignore_ascii_case("none") => return Ok(Vec::new()),
        _ if name.eq_ignore_ascii_case(PRESET.0) && !name_or_path.is_file() => {
            (TomlFile::embedded(PRESET.0, PRESET.1), first)
        }
        Ok(false) => {
            bail!("{}: no such file; the preset is `{}`", escape_controls(&word), PRESET.0)
        }
        _ => (TomlFile::read(name_or_path)?, None),
    };
    let mut regions = file.parse::<Regions>()?.region;
    ensure!(!regions.is_empty(), file.error_at(None, "there is no [[region]]"));
    if let Some(first) = first {
        let all = regions.len();
        let first = first.trim().parse().ok().filter(|first| (1..=all).contains(first));
        let first = first.with_context(|| format!("write {0}:1 to {0}:{all}", PRESET.0))?;
        regions.truncate(first);
        regions.iter_mut().for_each(|region| region.round_trips.truncate(first));
    }
    Ok(regions)
}
