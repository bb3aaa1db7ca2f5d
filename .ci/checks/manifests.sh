#!/usr/bin/env bash
# What `cluster deploy` writes must pass each engine's own validator, and a broken copy must fail it.
set -euo pipefail

cluster=$(realpath "${CLUSTER:?names the built binary}")
tools=${XDG_CACHE_HOME:-$HOME/.cache}/spchain-manifest-tools
alert_tests=$PWD/.ci/alerts.test.yml
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

mkdir -p "$tools"
if ! command -v systemd-analyze >/dev/null; then
    apt-get update -qq && apt-get install -y -qq --no-install-recommends systemd
fi
promtool=$(command -v promtool || echo "$tools/usr/bin/promtool")
if [ ! -x "$promtool" ]; then
    # Unpacked and not installed, since the package would start a server.
    (cd "$scratch" && apt-get update -qq && apt-get download -qq prometheus)
    dpkg-deb --fsys-tarfile "$scratch"/prometheus_*.deb | tar -x -C "$tools" ./usr/bin/promtool
fi
if [ ! -x "$tools/venv/bin/kubernetes-validate" ]; then
    python3 -m venv "$tools/venv"
    "$tools/venv/bin/pip" install --quiet --no-compile kubernetes-validate==1.37.0
fi

cd "$scratch"
# YAML would read the name and two of these addresses as a Boolean or a number.
cat >cluster.toml <<'TOML'
nodes = 12
machine = [
    { address = "alpha.example.net", nodes = 3 },
    { address = "192.0.2.7", port = 443, api_address = "no" },
    { address = "2001:db8::7", api_port = 8080 },
    { address = "1e3", listen = "0.0.0.0" },
]
TOML
for folder in out second; do
    "$cluster" deploy "$folder" --name no --image registry.example.net:5000/spchain:1.0 >/dev/null
done

# The validators of units and manifests only warn of some mistakes, so their words count too.
units() {
    local said
    said=$(systemd-analyze verify "$@" 2>&1) && ! grep 'no-host-' <<<"$said"
}
manifests() {
    local said
    said=$("$tools/venv/bin/kubernetes-validate" --strict "$@" 2>&1) || { echo "$said" && return 1; }
    [ "$(grep -c '^INFO .* passed for resource' <<<"$said")" = "$(cat "$@" | grep -c '^kind:')" ] ||
        { echo "$said" && return 1; }
}
scrape() { "$promtool" check config "$@" >/dev/null; }
# Usage: refuses VALIDATOR FILE SED-SCRIPT
refuses() {
    local broken=broken/${2##*/}
    sed "$3" "$2" >"$broken"
    if "$1" "$broken" >/dev/null 2>&1; then
        echo "$1 passed $2 after $3" >&2
        exit 1
    fi
}
mkdir units broken

# The validator wants the program to exist.
for unit in out/hosts/*/*.service; do
    sed "s|^ExecStart=/usr/local/bin/cluster |ExecStart=$cluster |" "$unit" >"units/${unit##*/}"
done
units units/no-host-{0,1,2,3}.service
refuses units units/no-host-0.service 's/^Restart=.*/Restart=sometimes/'
echo "ok systemd units"

manifests out/kubernetes/{cluster,secrets,load,reports}.yaml
refuses manifests out/kubernetes/cluster.yaml 's/readinessProbe/readyProbe/'
refuses manifests out/kubernetes/cluster.yaml 's/instance: "no-[^"]*"/instance: no/'
echo "ok Kubernetes schemas"

# No schema shows whether the objects fit together.
"$tools/venv/bin/python" - <<'PYTHON'
import base64
import gzip
import json
from pathlib import Path

import yaml

objects, others = (
    {
        (one["kind"], one["metadata"]["name"]): one
        for path in Path(folder, "kubernetes").glob("*.yaml")
        for one in yaml.safe_load_all(path.read_text())
    }
    for folder in ("out", "second")
)
assert not objects.keys() & others.keys()
prefix = "no-" + json.loads(Path("out/operator/deployment.json").read_text())["chain"][:8]
assert ("PersistentVolumeClaim", f"{prefix}-reports") in objects
for pod in objects["Job", f"{prefix}-load"]["spec"]["template"], objects["Pod", f"{prefix}-reports"]:
    assert pod["spec"]["volumes"][0]["persistentVolumeClaim"]["claimName"] == f"{prefix}-reports"
packed = objects["ConfigMap", f"{prefix}-genesis"]["binaryData"]["genesis.json.gz"]
hosts = json.loads(gzip.decompress(base64.b64decode(packed)))["hosts"]
assert len(hosts) == 4
for host in hosts:
    name = f"{prefix}-host-{host['id']}"
    spec = objects["StatefulSet", name]["spec"]
    pod = spec["template"]
    assert host["address"] == f"{name}-0.{spec['serviceName']}:7400"
    assert host["address"] in pod["spec"]["containers"][0]["args"]
    for selector in objects["Service", prefix]["spec"]["selector"], spec["selector"]["matchLabels"]:
        assert selector.items() <= pod["metadata"]["labels"].items()
    sources = pod["spec"]["volumes"][0]["projected"]["sources"]
    assert sources == [{"secret": {"name": name}}, {"configMap": {"name": f"{prefix}-genesis"}}]
    bundle = base64.b64decode(objects["Secret", name]["data"]["bundle.json"])
    assert bundle == Path(f"out/hosts/{host['id']}/bundle.json").read_bytes()

job = yaml.safe_load(Path("out/prometheus.yml").read_text())["scrape_configs"][0]
targets = [target for group in job["static_configs"] for target in group["targets"]]
assert job["job_name"] == "no"
assert targets == ["alpha.example.net:7400", "no:443", "[2001:db8::7]:8080", "1e3:7400"], targets
PYTHON
echo "ok references between objects"

scrape out/prometheus.yml out/compose/prometheus.yml
refuses scrape out/prometheus.yml 's/metrics_path/metric_path/'
echo "ok Prometheus configs"

cp "$alert_tests" out/alerts.test.yml
"$promtool" test rules out/alerts.test.yml >/dev/null
[ "$(grep -c 'alert: ' out/alerts.yml)" = "$(grep -o 'alertname: .*' "$alert_tests" | sort -u | wc -l)" ]
sed -i 's/kind="disk"/kind="disks"/' out/alerts.yml
if "$promtool" test rules out/alerts.test.yml >/dev/null 2>&1; then exit 1; fi
echo "ok alert rules"
