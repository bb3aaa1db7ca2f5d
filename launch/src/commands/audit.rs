//! `cluster audit`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::audit::audit;
use crate::folder::RunFolder;
use crate::folder::operator::Operator;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct AuditArgs {
    /// A stopped run, a folder with genesis.json and the stores of its hosts, or a running
    /// deployment's operator folder
    dir: PathBuf,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(args: &AuditArgs) -> Result<ExitCode> {
    let mut dir = RunFolder::from(&args.dir);
    dir.refuse_simulated()?;
    match Operator::find(&dir)? {
        Some(operator) => dir = operator.fetch_stores()?,
        None => dir.refuse_running()?,
    }
    let report = audit(&dir)?;
    let text = if args.json { serde_json::to_string_pretty(&report)? } else { report.to_string() };
    Ok(output::print_verdict(text, report.is_clean()))
}
