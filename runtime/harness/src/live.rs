//! Starts a live host, with the Byzantine nodes that its bundle names.

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::Path;

use spchain_proto::Genesis;
use spchain_runtime_core::live::{
    Bundle, Casting, Exit, HostHandle, Options, RunError, RunningHost, StartError, Started, Troupe,
};

use crate::byzantine::{Coalition, Custom};

/// Runs a host until it is stopped, by SIGTERM, SIGINT or its handle, or until it gives up.
/// `serve` gets the API's listener and the admin token, and should end when the host has stopped.
pub fn run<F: Future<Output: Send> + Send + 'static>(
    bundle: Bundle,
    genesis: Genesis,
    folder: &Path,
    serve: impl FnOnce(TcpListener, HostHandle, String) -> F,
) -> Result<Exit, StartError> {
    run_with(bundle, genesis, folder, Options::default(), serve).map_err(RunError::into_start_error)
}

/// Like [`run`], with an operator's word.
pub fn run_with<F: Future<Output: Send> + Send + 'static>(
    bundle: Bundle,
    genesis: Genesis,
    folder: &Path,
    options: Options,
    serve: impl FnOnce(TcpListener, HostHandle, String) -> F,
) -> Result<Exit, RunError> {
    let casting = casting(&bundle, None);
    let mut host = RunningHost::launch((bundle, genesis, folder), options, casting, true)?;
    host.serve(serve);
    Ok(host.wait())
}

/// A host within this process. Dropping it stops it. Neither start nor drop it in an async task.
pub struct LiveHost(RunningHost);

impl LiveHost {
    /// `folder` gets the host's `store`, [`Started::FILE`], and the ids
    /// of its own and its peers' stores.
    pub fn start(bundle: Bundle, genesis: Genesis, folder: &Path) -> Result<Self, StartError> {
        Self::start_with(bundle, genesis, folder, None)
    }

    /// Like [`Self::start`]. With `custom`, the bundle's Byzantine nodes do that instead.
    pub fn start_with(
        bundle: Bundle,
        genesis: Genesis,
        folder: &Path,
        custom: Option<Custom>,
    ) -> Result<Self, StartError> {
        let casting = casting(&bundle, custom);
        RunningHost::launch((bundle, genesis, folder), Options::default(), casting, false)
            .map(Self)
            .map_err(RunError::into_start_error)
    }

    pub fn handle(&self) -> &HostHandle {
        self.0.handle()
    }

    pub fn started(&self) -> Started {
        self.0.started()
    }

    /// Hands the API's listener and the admin token to a server. Only the first call has an effect.
    pub fn serve<F: Future<Output: Send> + Send + 'static>(
        &mut self,
        serve: impl FnOnce(TcpListener, HostHandle, String) -> F,
    ) {
        self.0.serve(serve);
    }

    /// Waits for a call of the handle, from a thread that has no runtime.
    pub fn block_on<T>(&self, call: impl Future<Output = T>) -> T {
        self.0.block_on(call)
    }

    /// Blocks until the host has ended.
    pub fn wait(mut self) -> Exit {
        self.0.wait()
    }
}

/// The inner host then waits for its threads.
impl Drop for LiveHost {
    fn drop(&mut self) {
        self.handle().stop();
    }
}

fn casting(bundle: &Bundle, custom: Option<Custom>) -> Casting {
    let named: BTreeMap<_, _> =
        bundle.nodes.iter().filter_map(|node| Some((node.id, node.byzantine?))).collect();
    Box::new(move |keys| {
        let (coalition, mut casts) = (Coalition::following(custom.as_ref()), BTreeMap::new());
        for (node, key) in keys {
            casts.extend(named.get(node).map(|one| (*node, coalition.cast(*node, key, *one))));
        }
        Troupe { casts, count_acts: Box::new(move || coalition.total_acts()) }
    })
}
