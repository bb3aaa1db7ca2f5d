//! `cluster host`: runs one bundle in the foreground.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use spchain_proto::Genesis;
use spchain_runtime::api;
use spchain_runtime::live::{self, Bundle};
use spchain_runtime::logging::{self, LogConfig, LogFile};

use super::layout;
use crate::folder;

#[derive(clap::Args)]
pub(crate) struct HostArgs {
    /// The host's bundle.json
    #[arg(value_hint = clap::ValueHint::FilePath)]
    bundle: PathBuf,
    /// The cluster's genesis [default: genesis.json beside the bundle, or in its run's folder]
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    genesis: Option<PathBuf>,
    /// The folder that holds its store [default: the bundle's]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    data: Option<PathBuf>,
    /// Log to the run's folder, and end when standard input does
    #[arg(long, hide = true)]
    supervised: bool,
}

pub(crate) fn run(args: &HostArgs) -> Result<ExitCode> {
    if args.supervised {
        end_with_launcher();
    }
    let bundle: Bundle = folder::read_json(&args.bundle)?;
    let beside = args.bundle.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."));
    let run_folder = beside.join("../..");
    let path = args.genesis.clone().unwrap_or_else(|| {
        let [near, far] = [beside, &run_folder].map(|place| place.join(layout::GENESIS));
        if far.exists() && !near.exists() { far } else { near }
    });
    let genesis: Genesis = folder::read_json(&path)?;
    genesis.check().with_context(|| path.display().to_string())?;
    logging::init(LogConfig {
        level: bundle.log_level,
        host: Some(bundle.id.0),
        stdout: !args.supervised,
        file: args.supervised.then(|| LogFile::new(run_folder, format!("host-{}", bundle.id))),
        panics_to_stderr: false,
    })?;
    let exit = live::run(bundle, genesis, args.data.as_deref().unwrap_or(beside), api::serve)?;
    Ok(ExitCode::from(exit.code()))
}

/// The death signal also reaches a paused host. The pipe serves where there is no such signal, and
/// where the launcher ended before it was set.
fn end_with_launcher() {
    #[cfg(target_os = "linux")]
    {
        use rustix::process::{Signal, set_parent_process_death_signal};
        let _ = set_parent_process_death_signal(Some(Signal::KILL));
    }
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        std::process::exit(1);
    });
}
