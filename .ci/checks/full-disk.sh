#!/usr/bin/env bash
# A really full disk under all hosts at the highest load, twice, and then room again.
set -euo pipefail

cluster=$(realpath "${CLUSTER:?names the built binary}")
if [ "${1:-}" != inside ]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    timeout 300 unshare --mount --pid --fork --kill-child --mount-proc bash "$0" inside "$work"
    exit
fi

cd "$2"
fail() { echo "$*" >&2 && tail -n 20 progress.txt && exit 1; }
await() {
    until "$@"; do
        kill -0 "$launcher" 2>/dev/null && ((SECONDS < 240)) || fail "gave up waiting for: $*"
        sleep 0.3
    done
}
has_problem() { "$cluster" status disk/run --json | grep -q "$1"; }
# It takes what pruning frees.
is_full() {
    head -c 1M /dev/zero >>disk/ballast 2>/dev/null || true
    has_problem "the disk takes no writes.*is full"
}
is_saved() { [ -n "$(find disk/run/hosts/0/store/ledger -type f -newer freed)" ]; }
mkdir disk
mount -t tmpfs -o size=1g tmpfs disk
# Blocks are pruned only below a checkpoint, so without frequent ones a fast machine fills the disk for good.
"$cluster" --dir disk/run --nodes 6 --shards 2 --processes 3 --epoch-blocks 0 --rate max --duration forever \
    --set accounts=20000 --set store_budget_mb=48 --set checkpoint_blocks=8 --set log_transfers=false --json >summary.json 2>progress.txt &
launcher=$!
"$cluster" status disk/run --wait 2m >/dev/null

# The second time the hosts themselves take the last of the room, sled among them.
for left in 0 12M; do
    cat /dev/zero >disk/ballast 2>/dev/null || true
    truncate --size "-$left" disk/ballast
    await is_full
    "$cluster" fault disk/run kill host:2 >/dev/null
    await has_problem '"up": false'
    rm disk/ballast
    touch freed
    "$cluster" status disk/run --wait 2m >/dev/null
    await is_saved
done
kill -TERM "$launcher"
wait "$launcher" || fail "$(cat summary.json)"
! "$cluster" logs disk/run --event votes_lost,store_damaged,store_stuck,step_stuck,panic | grep . ||
    fail "a full disk did harm"
grep -E '"(accepted|reason)"' summary.json
