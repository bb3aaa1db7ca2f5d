#!/usr/bin/env bash
# Each real trace must replay on a live cluster with the counts that a separate reader gave, and
# leave every address with the sum that it receives.
set -euo pipefail

traces=${TRACES:-../shared/traces}
python3 - "${CLUSTER:?names the built binary}" "$traces" <<'PYTHON'
import csv
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from decimal import Decimal, getcontext
from pathlib import Path

cluster, traces = sys.argv[1], Path(sys.argv[2])
getcontext().prec = 80


def rows(path):
    """Sender, recipient and wei, read without the program under test."""
    with path.open(newline="", encoding="utf-8-sig") as file:
        if path.suffix == ".jsonl":
            for row in map(json.loads, file):
                yield row["from_address"], row["to_address"], row["value"]
        elif path.name.startswith("blockemulator"):
            yield from ((row[3], row[4], row[8]) for row in csv.reader(file) if len(row) > 8)
        else:
            for row in csv.DictReader(file):
                if "Value_OUT(ETH)" in row:
                    ether = Decimal(row["Value_IN(ETH)"]) + Decimal(row["Value_OUT(ETH)"])
                    yield row["From"], row["To"], ether * 10**18
                else:
                    ends = (row.get(end, row.get(f"{end}_address")) for end in ("from", "to"))
                    yield *ends, row["value"]


def received(path):
    sums = Counter()
    for sender, recipient, amount in rows(path):
        if all(re.fullmatch("0x[0-9a-fA-F]{40}", end or "") for end in (sender, recipient)):
            sums[sender.lower()] += 0
            sums[recipient.lower()] += int(Decimal(amount))
    return dict(sums)


def run(*words):
    done = subprocess.run([cluster, *words], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, f"cluster {words}:\n{done.stderr}\n{done.stdout}"
    return done.stdout


expectations = json.loads((traces / "expected.json").read_text())
assert expectations, "expected.json names no trace"
for name, expected in expectations.items():
    with tempfile.TemporaryDirectory() as folder:
        # expected.json counts cross-shard transfers for 16 shards. The drain allows for a busy machine.
        size = ["--nodes", "48", "--shards", "16", "--drain", "240s"]
        summary = json.loads(run(*size, "--trace", traces / name, "--dir", folder, "--json"))
        accounts = [json.loads(line) for line in run("export", folder, "accounts").splitlines()]
    counts = summary["transfers"]
    assert summary["verdict"] == "pass", f"{name}: {summary['reason']}"
    assert counts["completed"] == expected["transfers"], f"{name}: {counts}"
    assert counts["cross_shard"] == expected["cross_shard"], f"{name}: {counts}"
    balances = {one["label"]: int(one["balance"]) for one in accounts if one.get("label")}
    assert sum(balances.values()) == int(expected["total_amount"]), name
    assert balances == received(traces / name), f"{name}: a balance is not the sum received"
    print(f"ok {name}: {counts['completed']} transfers, {len(balances)} balances")
PYTHON
