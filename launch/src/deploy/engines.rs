//! The files that hand a deployment to Docker Compose, systemd, Kubernetes and Prometheus.
//!
//! Containers find each other by their engine's names and not by the machines' addresses. A chain's
//! id leaves addresses out, so each engine gets a genesis and a `hosts.json` of its own.

use std::io::Write;

use anyhow::Result;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use flate2::Compression;
use flate2::write::GzEncoder;
use rustix::process::{getgid, getuid};
use serde_json::{Value, json};
use spchain_proto::HostId;

use super::names::{Image, Name};
use super::output::File;
use super::plan::Plan;
use crate::folder::{Access, BUNDLE, GENESIS, HOST_LIST, HOSTS, json_bytes};
use crate::input::machine::PORT;

const DASHBOARD_PORT: u16 = 7300;
/// For a host to flush its store before it is killed.
const STOP_SECONDS: u32 = 30;
/// The most that a ConfigMap holds, less room for its key.
const CONFIG_MAP_BYTES: usize = (1 << 20) - 1_024;
/// Ports below this need a capability.
const FIRST_FREE_PORT: u16 = 1_024;

const POD_SECURITY: &str = "{runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532, fsGroup: 65532, \
                            seccompProfile: {type: RuntimeDefault}}";
const CONTAINER_SECURITY: &str =
    "{allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}";

pub(super) struct Engines<'a> {
    pub(super) plan: &'a Plan,
    pub(super) name: &'a Name,
    pub(super) image: &'a Image,
}

/// A YAML string, whatever the text looks like: `no`, `1e3` or `[::1]:7400`.
fn quoted(text: impl Into<String>) -> String {
    Value::String(text.into()).to_string()
}

impl Engines<'_> {
    fn unit(&self, id: HostId) -> String {
        format!("{}-host-{id}", self.name)
    }

    fn short_chain(&self) -> String {
        hex::encode(&self.plan.genesis.chain_id().0[..4])
    }

    pub(super) fn alerts(&self) -> String {
        include_str!("templates/alerts.yml").replace("JOB", &self.name.to_string())
    }

    pub(super) fn image() -> Vec<File> {
        vec![
            File::shared("image/Dockerfile", include_str!("../../docker/Dockerfile")),
            File::shared("image/stage.sh", include_str!("../../docker/stage.sh")),
        ]
    }

    pub(super) fn systemd(&self) -> Vec<File> {
        let unit = |(id, machine): (HostId, &super::Machine)| {
            let lowest_port = machine.listen().port().min(machine.api_listen().port());
            let text = format!(
                include_str!("templates/host.service"),
                id = id,
                name = self.name,
                unit = self.unit(id),
                address = machine.address,
                stop_seconds = STOP_SECONDS,
                capabilities =
                    if lowest_port < FIRST_FREE_PORT { "CAP_NET_BIND_SERVICE" } else { "" },
            );
            File::shared(format!("{HOSTS}/{id}/{}.service", self.unit(id)), text)
        };
        self.plan.ids().zip(&self.plan.machines).map(unit).collect()
    }

    pub(super) fn prometheus(&self, api: impl Fn(HostId) -> String) -> String {
        let target = |id| format!("      - targets: [{}]\n", quoted(api(id)));
        let targets: String = self.plan.ids().map(target).collect();
        format!(
            "# Use this file as it is, or name it under `scrape_config_files`.\n\
             # For the alerts, name alerts.yml under `rule_files` in the main file.\n\
             scrape_configs:\n  - job_name: \"{}\"\n    scrape_interval: 5s\n    \
             metrics_path: /metrics\n    static_configs:\n{targets}",
            self.name
        )
    }

    pub(super) fn compose(&self) -> Vec<File> {
        let address = |id| format!("host-{id}:{PORT}");
        let service = |id| {
            format!(
                include_str!("templates/compose-host.yaml"),
                id = id,
                port = PORT,
                advertised = quoted(address(id)),
                stop_seconds = STOP_SECONDS,
            )
        };
        let project = format!("{}-{}", self.name, self.short_chain());
        let volume = |id| format!("  host-{id}: {{name: \"{project}-host-{id}\"}}\n");
        let text = format!(
            include_str!("templates/compose.yaml"),
            image = quoted(&self.image.0),
            user = format_args!("{}:{}", getuid().as_raw(), getgid().as_raw()),
            dashboard_port = DASHBOARD_PORT,
            services = self.plan.ids().map(service).collect::<Vec<_>>().join("\n"),
            volumes = self.plan.ids().map(volume).collect::<String>(),
        );
        vec![
            File::shared("compose/compose.yaml", text),
            File::shared("compose/.env", format!("COMPOSE_PROJECT_NAME={project}\n")),
            File::shared(format!("compose/{GENESIS}"), json_bytes(&self.plan.genesis_at(address))),
            File::shared(format!("compose/{HOST_LIST}"), json_bytes(&self.plan.hosts_at(address)))
                .with_digest(),
            File::shared("compose/prometheus.yml", self.prometheus(address)),
        ]
    }

    /// `operator` is what the load's Job needs of the operator's folder, by file name. The note says
    /// what must be put into the image, if anything.
    pub(super) fn kubernetes(
        &self,
        operator: &[(&str, Vec<u8>)],
    ) -> Result<(Vec<File>, Option<String>)> {
        let (plan, name) = (self.plan, self.name.with_chain(&self.short_chain()));
        let unit = |id: HostId| format!("{name}-host-{id}");
        let address = |id| format!("{}-0.{name}:{PORT}", unit(id));
        let mut packer = GzEncoder::new(Vec::new(), Compression::best());
        packer.write_all(&serde_json::to_vec(&plan.genesis_at(address))?)?;
        let genesis = packer.finish()?;
        let fits = genesis.len() <= CONFIG_MAP_BYTES;
        let (genesis_path, genesis_source) = match fits {
            true => (
                "/etc/spchain/genesis.json.gz",
                format!("\n              - configMap: {{name: \"{name}-genesis\"}}"),
            ),
            false => ("/genesis.json.gz", String::new()),
        };

        let selector =
            format!("app.kubernetes.io/name: spchain, app.kubernetes.io/instance: \"{name}\"");
        let labels = format!("{{{selector}}}");
        let mut cluster = format!(
            include_str!("templates/kubernetes.yaml"),
            name = name,
            labels = labels,
            port = PORT
        );
        // The budget covers blocks. Ledgers, checkpoints and compaction take the rest.
        let storage_gb = (2 * plan.config.store_budget_bytes).div_ceil(1_000_000_000) + 1;
        let mut secrets = String::new();
        for bundle in &plan.bundles {
            cluster += &format!(
                include_str!("templates/kubernetes-host.yaml"),
                name = name,
                unit = unit(bundle.id),
                labels = labels,
                host_labels = format_args!("{{{selector}, spchain/host: \"{}\"}}", bundle.id),
                image = quoted(&self.image.0),
                port = PORT,
                advertised = quoted(address(bundle.id)),
                stop_seconds = STOP_SECONDS,
                storage_gb = storage_gb,
                genesis_path = genesis_path,
                genesis_source = genesis_source,
                pod_security = POD_SECURITY,
                container_security = CONTAINER_SECURITY,
            );
            secrets += &object("Secret", &unit(bundle.id), &[(BUNDLE, json_bytes(bundle))]);
        }
        let hosts = (HOST_LIST, json_bytes(&plan.hosts_at(address)));
        secrets += &object("Secret", &format!("{name}-operator"), &[operator, &[hosts]].concat());
        let has_trace = plan.config.trace.is_some();
        let load = format!(
            include_str!("templates/kubernetes-load.yaml"),
            name = name,
            image = quoted(&self.image.0),
            dashboard_port = DASHBOARD_PORT,
            genesis_path = genesis_path,
            genesis_source = genesis_source,
            trace_flag = if has_trace { ", --trace, /trace" } else { "" },
            pod_security = POD_SECURITY,
            container_security = CONTAINER_SECURITY,
        );

        let reports = format!(
            include_str!("templates/kubernetes-reports.yaml"),
            name = name,
            pod_security = POD_SECURITY,
            container_security = CONTAINER_SECURITY,
        );
        cluster += &format!(
            include_str!("templates/kubernetes-claim.yaml"),
            name = name,
            labels = labels,
            // A load fetches every host's store for its audit.
            storage_gb = storage_gb * plan.bundles.len() as u64,
        );

        let mut files = vec![
            File::shared("kubernetes/load.yaml", load),
            File::shared("kubernetes/reports.yaml", reports),
            File::new("kubernetes/secrets.yaml", secrets, Access::Secret),
        ];
        if fits {
            cluster +=
                &object("ConfigMap", &format!("{name}-genesis"), &[("genesis.json.gz", genesis)]);
        } else {
            files.push(File::shared("kubernetes/genesis.json.gz", genesis));
        }
        files.push(File::shared("kubernetes/cluster.yaml", cluster));
        let copies = [
            (!fits).then_some("kubernetes/genesis.json.gz"),
            has_trace.then_some("operator/trace"),
        ];
        let copies = Vec::from_iter(copies.into_iter().flatten()).join(" and ");
        let note = format!("for Kubernetes, copy {copies} into the image's root folder");
        Ok((files, (!copies.is_empty()).then_some(note)))
    }
}

/// A Secret or a ConfigMap of these files.
fn object(kind: &str, name: &str, files: &[(&str, Vec<u8>)]) -> String {
    let field = if kind == "Secret" { "data" } else { "binaryData" };
    let entry =
        |(name, bytes): &(&str, Vec<u8>)| format!("  {name}: {}\n", quoted(BASE64.encode(bytes)));
    let entries: String = files.iter().map(entry).collect();
    let metadata = json!({ "name": name });
    format!(
        "---\napiVersion: v1\nkind: {kind}\nmetadata: {metadata}\nimmutable: true\n{field}:\n{entries}"
    )
}
