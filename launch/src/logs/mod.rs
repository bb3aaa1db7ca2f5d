//! `cluster logs`.

#[derive(clap::Args)]
pub(crate) struct LogsArgs {}

pub(crate) fn run(_: &LogsArgs) -> anyhow::Result<()> {
    anyhow::bail!("this command is not built yet")
}
