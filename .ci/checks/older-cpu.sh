#!/usr/bin/env bash
# The program must run on a processor that lacks what the building one has: here ADX, BMI2 and AVX.
set -euo pipefail

cluster=$(realpath "${CLUSTER:?names the built binary}")
[ "$(uname -m)" = x86_64 ] || { echo "not run: only x86-64 has code for newer processors" && exit; }
command -v qemu-x86_64 >/dev/null ||
    { apt-get update -qq && apt-get install -y -qq --no-install-recommends qemu-user; }
work=$(mktemp -d)
trap 'kill "${host:-}" 2>/dev/null || true; rm -rf "$work"' EXIT
cd "$work"
old=(timeout 200 qemu-x86_64 -cpu Nehalem "$cluster")

# Signing and verifying, with the same result as on this processor.
flags=(sim --nodes 5 --seed 1 --duration 1s --rate 10 --set accounts=8 --real-signatures)
"${old[@]}" "${flags[@]}" --dir old >/dev/null 2>&1
"$cluster" "${flags[@]}" --dir new >/dev/null 2>&1
cmp old/ledgers.digest new/ledgers.digest

# The store's checksums, TLS and a live transfer.
"$cluster" --dir run --nodes 1 --duration 0s --delta 500ms --set accounts=8 >/dev/null 2>&1
"${old[@]}" host run/hosts/0/bundle.json >host.jsonl &
host=$!
"$cluster" send run --wait 2m
