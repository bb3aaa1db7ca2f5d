//! `cluster host`: runs one bundle in the foreground.

use std::io::{self};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use spchain_proto::HostInfo;
use spchain_runtime::live::{self, Bundle, Options, RunError, StartError};
use spchain_runtime::logging::{self, LogConfig, LogFile};
use spchain_runtime::store::StoreError;
use spchain_runtime::{api, net};

pub(crate) use super::fit::spare_address_space;
use super::fit::{self, Amounts};
use super::trust;
use crate::client::ClientError;
use crate::folder::{self, RunFolder};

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
    /// The UDP address to bind for other hosts [default: the bundle's]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// The TCP address to bind for the API [default: the bundle's]
    #[arg(long, value_name = "IP:PORT")]
    api: Option<SocketAddr>,
    /// Where other hosts dial this one, which it checks at its start [default: the bundle's]
    #[arg(long, value_name = "NAME:PORT")]
    advertise: Option<String>,
    /// Take the beacon's decisions from a host that you trust, before any from peers: its API's base
    /// URL, or a file with its answers to /v1/decisions
    #[arg(long, value_name = "FILE|URL")]
    trust: Option<String>,
    /// State that members which do not answer hold no block that the others lack, so that nodes
    /// which lost their record of votes sign again. If that is false, a shard can fork
    #[arg(long)]
    vouch: bool,
    /// Let scripts of this web origin call the API; may be repeated [default: none]
    #[arg(long, value_name = "ORIGIN")]
    cors: Vec<api::Origin>,
    /// The megabytes of accounts that it keeps in memory; sled holds the rest [default: 256, or
    /// half of the memory that is available]
    #[arg(long, value_name = "MB")]
    ledger_memory_mb: Option<u32>,
    /// Log to the run's folder, and end when standard input does
    #[arg(long, hide = true)]
    supervised: bool,
}

/// A start that failed for a cause outside its input, such as a busy port: exit status 75.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub(crate) struct MayPass(pub(super) anyhow::Error);

pub(crate) fn run(args: &HostArgs) -> Result<ExitCode> {
    serve(args).map_err(|error| if may_pass(&error) { MayPass(error).into() } else { error })
}

fn may_pass(error: &anyhow::Error) -> bool {
    use io::ErrorKind::{IsADirectory, NotADirectory, NotFound, PermissionDenied};
    let is_passing = |cause: &io::Error| {
        cause.raw_os_error().is_some()
            && ![IsADirectory, NotADirectory, NotFound, PermissionDenied].contains(&cause.kind())
    };
    let Some(RunError::Start(start)) = error.downcast_ref() else {
        return error.downcast_ref().is_some_and(ClientError::may_pass)
            || error.chain().filter_map(|cause| cause.downcast_ref()).any(is_passing);
    };
    match start {
        StartError::Bind { cause, .. }
        | StartError::Write { cause, .. }
        | StartError::Store(StoreError::Disk { cause, .. }) => is_passing(cause),
        StartError::Store(StoreError::InUse { .. })
        | StartError::Net(_)
        | StartError::Threads(_) => true,
        _ => false,
    }
}

fn serve(args: &HostArgs) -> Result<ExitCode> {
    if args.supervised {
        end_with_launcher();
    }
    let mut bundle: Bundle = folder::read_json(&args.bundle)?;
    bundle.listen = bindable(args.listen.unwrap_or(bundle.listen));
    bundle.api = bindable(args.api.unwrap_or(bundle.api));
    bundle.advertised = args.advertise.clone().or(bundle.advertised);
    let beside = args.bundle.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."));
    let run_folder = beside.join("../..");
    let path = args.genesis.clone().unwrap_or_else(|| {
        let [near, far] = [beside, &run_folder].map(|place| place.join(folder::GENESIS));
        if args.supervised || (far.exists() && !near.exists()) { far } else { near }
    });
    let genesis = folder::read_genesis(&path)?;
    // Before a store is made for the wrong chain, which the corrected start would then refuse.
    let listed = genesis.hosts.iter().find(|host| host.id == bundle.id);
    let is_ours = |host: &HostInfo| host.key.0 == net::public_key(&bundle.seed);
    ensure!(
        listed.map_or(!bundle.decisions.is_empty(), is_ours),
        "{} does not have the key of host {}; it is another cluster's genesis, or it or the \
         bundle is damaged",
        path.display(),
        bundle.id
    );
    let mut options = Options::default();
    options.vouch = args.vouch;
    if let Some(source) = &args.trust {
        options.trusted = trust::decisions(source).with_context(|| format!("--trust {source}"))?;
    }
    let (mut origins, mut ledger_memory_mb) = (args.cors.clone(), args.ledger_memory_mb);
    let mut data = args.data.as_deref().unwrap_or(beside).to_owned();
    if args.supervised {
        // From here on its paths lead into this very folder, whatever takes that folder's name.
        std::env::set_current_dir(&run_folder).context("cannot enter the run's folder")?;
        data = RunFolder::from("").home(bundle.id);
        // A host starts again even while that file is damaged.
        let kept = RunFolder::from(".").run_file().map(|run| run.settings).unwrap_or_default();
        options.topology = kept.topology().unwrap_or_default();
        origins.extend(kept.cors.unwrap_or_default());
        ledger_memory_mb = kept.ledger_memory_mb;
    }
    options.ledger_memory_bytes = ledger_memory_mb.map(|mb| u64::from(mb) * 1_000_000);
    // A launcher has asked for all its hosts together.
    if !args.supervised {
        let fitting = fit::check_host(&genesis, Amounts::available(&data))?;
        options.ledger_memory_bytes.get_or_insert(fitting);
    }
    logging::init(LogConfig {
        level: bundle.log_level,
        host: Some(bundle.id.0),
        stdout: !args.supervised,
        file: args.supervised.then(|| LogFile::new(".", format!("host-{}", bundle.id))),
        panics_to_stderr: false,
    })?;
    let serve = |listener, host, token| api::serve_with_origins(listener, host, token, origins);
    let exit = live::run_with(bundle, genesis, &data, options, serve)?;
    Ok(ExitCode::from(exit.code()))
}

/// `[::]` means every address of the machine, also on one whose kernel has no IPv6.
fn bindable(mut address: SocketAddr) -> SocketAddr {
    let any = Ipv6Addr::UNSPECIFIED;
    if address.ip() == any && UdpSocket::bind((any, 0)).is_err() {
        address.set_ip(Ipv4Addr::UNSPECIFIED.into());
    }
    address
}

/// The death signal also reaches a paused host. The pipe serves where there is no such signal, and
/// where the launcher ended before it was set.
pub(crate) fn end_with_launcher() {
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
