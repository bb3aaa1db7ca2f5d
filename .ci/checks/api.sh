#!/usr/bin/env bash
# Lints the repository's Python, then checks the API of a small live cluster with outside tools.
set -euo pipefail

tools="${CARGO_TARGET_DIR:-$PWD/target}/api-check"
bin="$tools/venv/bin"
[ -x "$bin/pip" ] || python3 -m venv "$tools/venv"
"$bin/pip" install --quiet --disable-pip-version-check \
    'pynacl~=1.6' 'blake3~=1.0' 'py_ecc~=8.0' 'ruff~=0.17.8' 'mypy~=2.5' 'pytest~=9.2' \
    'openapi-spec-validator~=0.9.0' 'schemathesis~=4.32.5'

# The package is unpacked, not installed: installing it would start a Prometheus server.
PATH="$PATH:$tools/prometheus/usr/bin"
if ! command -v promtool >/dev/null; then
    apt-get update -qq
    (cd "$tools" && apt-get download -qq prometheus && dpkg-deb -x prometheus_*.deb prometheus)
fi

mapfile -t python < <(git ls-files --cached --others --exclude-standard '*.py')
"$bin/ruff" check --no-cache --config .ci/ruff.toml "${python[@]}"
"$bin/ruff" format --check --no-cache --config .ci/ruff.toml "${python[@]}"
mapfile -t typed < <(printf '%s\n' "${python[@]}" | grep -Ev '(^|/)test_[^/]*$|_test\.py$')
"$bin/mypy" --strict --ignore-missing-imports --cache-dir "$tools/mypy" "${typed[@]}"

work="$(mktemp -d)"
"$CLUSTER" --dir "$work/run" --nodes 6 --shards 2 --processes 6 --rate 50 --duration 15m \
    --delta 250ms --epoch-blocks 5 >"$work/summary" 2>"$work/progress" &
cluster=$!
trap 'kill "$cluster" 2>/dev/null && wait "$cluster"; cat "$work/summary"; rm -rf "$work"' EXIT
until grep -q 'all hosts are up' "$work/progress"; do
    kill -0 "$cluster" || { cat "$work/progress"; exit 1; }
    sleep 0.2
done
host="$("$bin/python" -c 'import json, sys; print(json.load(sys.stdin)["hosts"][0]["api"])' \
    <"$work/run/hosts.json")"
export no_proxy=127.0.0.1 NO_PROXY=127.0.0.1
fetch() {
    "$bin/python" -c 'import sys, urllib.request as web
sys.stdout.buffer.write(web.urlopen(sys.argv[1], timeout=30).read())' "$host$1"
}

RUN="$work/run" PYTHONPATH=docs/examples PYTHONDONTWRITEBYTECODE=1 \
    "$bin/pytest" -q -p no:cacheprovider integration/python/test_api.py

# The client of the last release, unchanged.
mapfile -t urls < <("$bin/python" -c 'import json, sys
for host in json.load(sys.stdin)["hosts"]: print(host["api"])' <"$work/run/hosts.json")
key="$("$CLUSTER" balance "$work/run" test:2 --json --secrets |
    "$bin/python" -c 'import json, sys; print(json.load(sys.stdin)["accounts"][0]["secret"])')"
"$bin/python" .ci/released/python_client.py "$key" "${urls[@]}" | grep 'is debited and credited'

fetch /metrics | promtool check metrics
fetch /openapi.json >"$work/openapi.json"
"$bin/openapi-spec-validator" "$work/openapi.json"

# Without the token, so that it cannot stop the host. The stream has no end, and it would wait for one.
checks=not_a_server_error,status_code_conformance,content_type_conformance
checks+=,response_schema_conformance,response_headers_conformance,unsupported_method
(cd "$work" && "$bin/schemathesis" run openapi.json --url "$host" --checks "$checks" \
    --exclude-path /v1/stream --phases examples,coverage,fuzzing --max-examples 50 --seed 1 \
    --suppress-health-check all --warnings off --max-redirects 0)

kill -INT "$cluster"
wait "$cluster"
