#!/usr/bin/env bash
# Moves a deployment of an earlier release to this one under load, by the steps in docs/deploy.md.
#
#     upgrade.sh EARLIER-PROGRAM
set -euo pipefail

new=$(realpath "${CLUSTER:?names the built binary}") old=$(realpath "${1:?the earlier program}")
if [ "${2:-}" != inside ]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    timeout 400 unshare --net --pid --fork --kill-child --mount-proc bash "$0" "$old" inside "$work"
    exit
fi

cd "$3"
ip link set lo up
await() { until "$@"; do ((SECONDS < 300)) && sleep 0.2 || { echo "gave up: $*" && exit 1; }; done; }
start() {
    "$1" host "out/hosts/$2/bundle.json" >>"host$2.jsonl" &
    pids[$2]=$!
}
stop() { kill -TERM "${pids[$1]}" && wait "${pids[$1]}"; }
tables() { [ "$(grep -c table_adopted host1.jsonl)" -ge "$1" ]; }
refuses() { "$new" status out/operator | grep -m 1 'host 0: .*stop all hosts'; }

for port in 7401 7402 7403; do
    printf '[[machine]]\naddress = "127.0.0.1"\nport = %s\nnodes = 3\n' "$port"
done >cluster.toml
"$old" deploy out --shards 3 --delta 150ms --epoch-blocks 20 --set accounts=256 >/dev/null 2>&1
for host in 0 1 2; do start "$old" "$host"; done
"$new" load out/operator --duration forever --rate 200 --out report >summary.txt 2>progress.txt &
load=$!
await tables 2

# One host alone is refused, and says what to do.
stop 0 && start "$new" 0
await refuses
for host in 0 1 2; do stop "$host"; done
for host in 0 1 2; do start "$new" "$host"; done
"$new" status out/operator --wait 60s >/dev/null
await tables "$(($(grep -c table_adopted host1.jsonl) + 2))"

# Within one wire version, one host at a time.
for host in 0 1 2; do
    stop "$host" && start "$new" "$host"
    "$new" status out/operator --wait 60s >/dev/null
done
kill -TERM "$load"
wait "$load" || { cat progress.txt summary.txt && exit 1; }
! grep -E 'votes_lost|store_damaged|double_signing' host?.jsonl || exit 1
cat summary.txt
