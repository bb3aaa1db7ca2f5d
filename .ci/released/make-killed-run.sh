#!/usr/bin/env bash
# Writes killed-run-VERSION.tar.xz, given a released program and its format version: a run that was
# killed under load after reshuffles, a join and a leave, and what that program exports of it.
set -euo pipefail
released=$(realpath "${1:?the path of the released cluster program}")
archive="$(cd "$(dirname "$0")" && pwd)/killed-run-${2:?its format version}.tar.xz"
work=$(mktemp -d)
cd "$work"

"$released" --dir run --nodes 6 --shards 2 --processes 3 --seed 1 --epoch-blocks 12 --rate 20 \
    --delta 150ms --duration 5m --set work_bits=4 --set accounts=32 >/dev/null 2>progress &
launcher=$!
trap 'kill -9 "$launcher" 2>/dev/null; rm -rf "$work"' EXIT
until grep -qs 'all hosts are up' progress; do
    kill -0 "$launcher" || { cat progress; exit 1; }
    sleep 0.2
done
"$released" join run --timeout 2m
"$released" leave run 5 --timeout 2m
until "$released" logs run --event table_adopted | grep '"epoch":4' >/dev/null; do
    kill -0 "$launcher"
    sleep 0.2
done
# The hosts get the same signal when their launcher ends.
kill -9 "$launcher"
wait "$launcher" || true

until "$released" audit run --json >audit.json; do sleep 0.2; ((SECONDS < 300)); done
for subject in accounts blocks epochs; do
    "$released" export run "$subject" >"$subject.jsonl"
done
tar --create --xz --file "$archive" --owner 0 --group 0 --numeric-owner --exclude run/logs \
    run audit.json ./*.jsonl
