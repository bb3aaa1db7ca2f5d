#!/usr/bin/env bash
# A long live run under faults, with `cluster logs --follow` and the dashboard watched throughout.
#
#     soak.sh chaos MINUTES NEW-FOLDER    every kind of fault; memory, files and disk must level off
#     soak.sh kills COUNT NEW-FOLDER      kills at random moments, every 25th with damaged tails
set -euo pipefail

cluster=$(realpath "${CLUSTER:?names the built binary}")
mode=$1 size=$2 seed=${SEED:-1}
mkdir "$3" && cd "$3"
fail() { echo "$*" >&2 && exit 1; }

case $mode in
chaos) flags=(--chaos --duration "${size}m" --nodes 20 --processes 7 --rate 500 --epoch-blocks 16
    --set block_interval=1500ms --set store_budget_mb=48) ;;
kills)
    # A few find their host down already. Nothing is pruned, so the audit looks up every transfer.
    awk -v count="$((size + size / 50))" -v seed="$seed" 'BEGIN {
        srand(seed)
        for (kill = 1; kill <= count; kill++)
            printf "[[fault]]\nat = \"%dms\"\naction = \"%s\"\ntarget = \"host:%d\"\n",
                at += 400 + rand() * 1200, kill % 25 ? "kill" : "damage", rand() * 7
        print int(at / 1000) + 5 >"seconds"
    }' >kills.toml
    flags=(--scenario kills.toml --duration "$(cat seconds)s" --nodes 14 --shards 2 --processes 7 --rate 50 --set block_interval=600ms --epoch-blocks 20)
    ;;
*) fail "the mode is chaos or kills" ;;
esac
"$cluster" --dir run --seed "$seed" "${flags[@]}" --json >summary.json 2>progress.txt &
launcher=$!
trap 'kill "$launcher" 2>/dev/null || true' EXIT
"$cluster" status run --wait 2m >/dev/null
"$cluster" logs run --follow --event block_final,run_ended >followed.jsonl 2>follower.txt &
follower=$!
dashboard=$(sed -n 's/^dashboard //p' progress.txt)

megabytes() { du -cm "$@" 2>/dev/null | tail -n 1 | cut -f 1 || true; }
echo "seconds,memory_mb,open_files,stores_mb,logs_mb,followed_bytes,dashboard_status" >samples.csv
while sleep 10 && ! grep -q 'stopping the hosts' progress.txt && kill -0 "$launcher"; do
    pages=0 files=0
    for pid in "$launcher" $(pgrep -P "$launcher"); do
        pages=$((pages + $(cut -d ' ' -f 2 "/proc/$pid/statm" 2>/dev/null || echo 0)))
        files=$((files + $(find "/proc/$pid/fd" -mindepth 1 2>/dev/null | wc -l || true)))
    done
    status=$(curl -s --noproxy '*' -m 10 -o /dev/null -w '%{http_code}' "${dashboard}dashboard/timeline.json" || true)
    echo "$SECONDS,$((pages * $(getconf PAGESIZE) / 1000000)),$files,$(megabytes run/hosts),$(megabytes run/logs),$(stat -c %s followed.jsonl),$status"
done >>samples.csv
wait "$launcher" || fail "the run did not pass: $(grep '"reason"' summary.json || tail -n 3 progress.txt)"
wait "$follower"

tail -n 1 followed.jsonl | grep -q run_ended || fail "the follower missed the run's end"
[ ! -s follower.txt ] || fail "the follower said: $(cat follower.txt)"
awk -F , 'NR > 1 && $7 != 200 { exit 1 }' samples.csv || fail "the dashboard did not always answer"
sed -n 's/.* fault: \([a-z-]*\) .*/\1/p' progress.txt | sort | uniq -c
python3 - "$mode" "$size" <<'PYTHON'
import csv
import json
import sys
from pathlib import Path
from statistics import median

summary = json.loads(Path("summary.json").read_text())
print(json.dumps({key: summary[key] for key in ("verdict", "transfers", "epochs", "faults")}))
assert sys.argv[1] != "kills" or summary["faults"]["host_restarts"] >= int(sys.argv[2])
rows = list(csv.DictReader(Path("samples.csv").open()))
for column in "memory_mb", "open_files", "stores_mb", "logs_mb":
    eighths = [
        median(int(row[column]) for row in rows[len(rows) * part // 8 : len(rows) * (part + 1) // 8])
        for part in range(8)
    ]
    print(column, *eighths)
    assert sys.argv[1] != "chaos" or eighths[7] <= 1.1 * max(eighths[4:6]), f"{column} still grows"
PYTHON
