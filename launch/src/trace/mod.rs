//! `cluster trace`.

#[derive(clap::Args)]
pub(crate) struct TraceArgs {}

pub(crate) fn run(_: &TraceArgs) -> anyhow::Result<()> {
    anyhow::bail!("this command is not built yet")
}
