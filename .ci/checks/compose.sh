#!/usr/bin/env bash
# Five containers complete a real trace while one is killed, one is cut off and joined again at a
# new address, and all are restarted in turn. A sixth, with only the operator's folder, drives them.
set -euo pipefail

cluster=$(realpath "${CLUSTER:?names the built binary}")
trace=$(realpath "${TRACES:-../shared/traces}/blockemulator-10000.csv")
transfers=9999
hosts=(0 1 2 3 4)
# The faults must fit into the load. A slow machine needs a lower rate and a longer limit.
rate=${RATE:-100}
limit_seconds=${LIMIT_SECONDS:-220}

if docker compose version >/dev/null 2>&1; then
    tool=(docker compose)
else
    command -v docker-compose >/dev/null ||
        { apt-get update -qq && apt-get install -y -qq --no-install-recommends docker-compose; }
    tool=(docker-compose)
fi
SECONDS=0
scratch=$(mktemp -d)
project=spchain-check-$$-$RANDOM
network=$project-net
driver=$project-load
export COMPOSE_PROJECT_NAME=$project COMPOSE_FILE=compose.yaml:internal.yaml COMPOSE_HTTP_TIMEOUT=120

clean_up() {
    local status=$? ours=(--quiet --filter "label=com.docker.compose.project=$project")
    set +e
    trap '' INT TERM
    for container in $(docker ps --all "${ours[@]}"); do
        if [ "$status" != 0 ]; then
            docker inspect --format '-- {{.Name}}' "$container"
            docker logs "$container" 2>&1 | grep -v '"level":"\(INFO\|info\)"' | tail -n 25
        fi >&2
        docker rm --force --volumes "$container"
    done >/dev/null
    docker volume ls "${ours[@]}" | xargs -r docker volume rm >/dev/null
    docker network rm "$network" >/dev/null 2>&1
    docker image rm --force "$project" >/dev/null 2>&1
    rm -rf "$scratch"
    exit "$status"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

say() { echo "${SECONDS}s  $*"; }
fail() { echo "$*" >&2 && exit 1; }
in_time() { timeout "$((limit_seconds > SECONDS ? limit_seconds - SECONDS : 1))" "$@"; }
compose() { in_time "${tool[@]}" "$@"; }
operator() { in_time docker exec "$driver" /cluster "$@"; }
is_running() { [ "$(docker inspect --format '{{.State.Running}}' "$1")" = true ]; }
address_of() { docker inspect --format '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}' "$1"; }
await() {
    until "$@"; do
        is_running "$driver" || fail "the load ended before: $*"
        [ "$SECONDS" -lt "$limit_seconds" ] || fail "gave up waiting for: $*"
        sleep 0.3
    done
}
load_has_said() { docker logs "$driver" 2>&1 | grep "$1" >/dev/null; }
# Usage: status_is PYTHON-EXPRESSION, over `up` and `meshed`, which are sets of host ids.
status_is() {
    { operator status /operator --json 2>/dev/null || true; } | python3 -c '
import json, sys
status = json.loads(sys.stdin.read() or "{}")
hosts = [host["status"] for host in status.get("hosts", []) if host.get("status")]
up = {host["id"] for host in hosts}
meshed = {it["id"] for it in hosts if it["ready"] and all(peer["connected"] for peer in it["peers"])}
sys.exit(not eval(sys.argv[1]))' "$1"
}
all_are_back() { status_is "len(meshed) == ${#hosts[@]}"; }

cd "$scratch"
for host in "${hosts[@]}"; do
    printf '[[machine]]\naddress = "machine-%s.invalid"\nnodes = 3\n' "$host"
done >cluster.toml
"$cluster" deploy out --image "$project" --shards 3 --delta 200ms --epoch-blocks 30 \
    --set block_interval=400ms --trace "$trace"
sh out/image/stage.sh "$cluster" context
in_time docker build --quiet --force-rm --tag "$project" context

# The engine chooses a free subnet. A container may ask for an address only in one that was named.
docker network create --internal "$network" >/dev/null
subnet=$(docker network inspect --format '{{(index .IPAM.Config 0).Subnet}}' "$network")
docker network rm "$network" >/dev/null
docker network create --internal --subnet "$subnet" "$network" >/dev/null
cd out/compose
{
    echo "networks: {default: {external: true, name: $network}}"
    # The name of a stopped container is then not asked for outside.
    echo "services:"
    printf '  %s: {dns: 127.0.0.1, dns_opt: ["timeout:1", "attempts:1"]}\n' operator "${hosts[@]/#/host-}"
} >internal.yaml
compose up --detach
mapfile -t containers < <(for host in "${hosts[@]}"; do
    docker ps --quiet --filter "label=com.docker.compose.project=$project" \
        --filter "label=com.docker.compose.service=host-$host"
done)
addresses=$(for container in "${containers[@]}"; do address_of "$container"; done | sort -u)
[ "$(wc -w <<<"$addresses")" = "${#hosts[@]}" ] || fail "the hosts' addresses are: $addresses"

compose run -T --detach --name "$driver" operator \
    load /operator --rate "$rate" --out /operator/run --dashboard 0.0.0.0:7300 --json
await load_has_said "all hosts are up"
load_began=$SECONDS

say "killing host 1"
docker kill "${containers[1]}" >/dev/null
await status_is "up == {0, 2, 3, 4}"
sleep 2
docker start "${containers[1]}" >/dev/null
await all_are_back

say "cutting host 2 off"
old_address=$(address_of "${containers[2]}")
docker network disconnect "$network" "${containers[2]}"
await status_is "up == {0, 1, 3, 4} and not meshed"
docker network connect --alias host-2 --ip "${old_address%.*}.200" "$network" "${containers[2]}"
await all_are_back
say "host 2 moved from $old_address to $(address_of "${containers[2]}")"

for host in "${hosts[@]}"; do
    say "restarting host $host"
    in_time docker stop "${containers[host]}" >/dev/null
    code=$(docker inspect --format '{{.State.ExitCode}}' "${containers[host]}")
    [ "$code" = 0 ] || fail "SIGTERM ended host $host, as process 1, with status $code"
    docker start "${containers[host]}" >/dev/null
    await all_are_back
done
operator fault /operator panic node:0
! load_has_said "auditing" || fail "the trace was complete before the last fault"
say "the faults took $((SECONDS - load_began)) s"

code=$(in_time docker wait "$driver")
docker logs "$driver" 2>/dev/null >summary.json
[ "$code" = 0 ] || fail "the load ended with status $code: $(cat summary.json)"

say "auditing copies of the volumes"
compose stop
for host in "${hosts[@]}"; do
    docker cp "${containers[host]}:/data/store" "../hosts/$host/store"
done
in_time "$cluster" audit .. --json >audit.json
python3 - "$transfers" <<'PYTHON'
import json
import sys
from pathlib import Path

transfers = int(sys.argv[1])
summary, audit = (json.loads(Path(name).read_text()) for name in ("summary.json", "audit.json"))
assert summary["verdict"] == "pass", summary
assert summary["transfers"]["completed"] == audit["transfers_credited"] == transfers, (summary, audit)
assert summary["faults"]["host_restarts"] == 6, summary["faults"]
assert summary["epochs"]["completed"] > 0, summary["epochs"]
assert Path("../operator/run/report.html").stat().st_size > 0
print(json.dumps({key: summary[key] for key in ("transfers", "latency_ms", "epochs", "audit")}))
PYTHON
say "ok"
