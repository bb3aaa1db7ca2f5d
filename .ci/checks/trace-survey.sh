#!/usr/bin/env bash
# `cluster trace` must say of each real trace what a separate reader said, also from gzip and zip.
set -euo pipefail

traces=${TRACES:-../shared/traces}
python3 - "${CLUSTER:?names the built binary}" "$traces" <<'PYTHON'
import gzip
import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

cluster, traces = sys.argv[1], Path(sys.argv[2])
expectations = json.loads((traces / "expected.json").read_text())
assert expectations, "expected.json names no trace"
with tempfile.TemporaryDirectory() as scratch:
    gzipped, zipped = Path(scratch, "trace.gz"), Path(scratch, "trace.zip")
    for name, expected in expectations.items():
        gzipped.write_bytes(gzip.compress((traces / name).read_bytes()))
        with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.write(traces / name, name)
        for path in (traces / name, gzipped, zipped):
            command = [cluster, "trace", path, "--shards", "16", "--json"]
            run = subprocess.run(command, capture_output=True, text=True, timeout=120)
            assert run.returncode == 0, f"{name} as {path.name}: {run.stderr}"
            survey = json.loads(run.stdout)
            found = {key: survey[key] for key in expected}
            assert found == expected, f"{name} as {path.name}: {found}, expected {expected}"
            assert sum(survey["skipped"].values()) == expected["rows"] - expected["transfers"]
        print(f"ok {name}")

four = {"transfers": 4, "total_amount": "26875000000000000000"}
hundred = {"transfers": 100, "total_amount": "134095074352396865012"}
columns = ["--trace-from", "nameOrig", "--trace-to", "nameDest", "--trace-unit", "ether"]
for name, flags, expected in [
    ("node-answer.json", [], four | {"rows": 5}),
    ("explorer-answer.json", [], four),
    ("cryo.csv", [], four),
    ("cryo.parquet", [], four),
    ("warehouse.parquet", [], four),
    ("workbook.xlsx", [], four),
    ("named-accounts.csv", columns, {"transfers": 3, "total_amount": "199750000000000000000"}),
    ("named-accounts.csv", [], "--trace-from"),
    ("many-tokens.csv", ["--trace-token", "AAA"], {"total_amount": "10750000000000000000"}),
    ("many-tokens.csv", [], "3 tokens"),
    ("pages-with-error.jsonl", [], {"transfers": 70, "skipped": {"error_answer": 1}}),
    ("bad-checksum.parquet", [], "damaged"),
    ("nested-calls.json", [], hundred | {"transfers": 200}),
    ("little-endian.parquet", [], "byte order"),
    ("little-endian.parquet", ["--trace-little-endian"], hundred),
    ("padded.csv.gz", [], hundred),
]:
    command = [cluster, "trace", traces / "made" / name, "--json", *flags]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    if isinstance(expected, str):
        assert run.returncode == 2 and expected in run.stderr, f"{name}: {run.stderr}"
    else:
        assert run.returncode == 0, f"{name}: {run.stderr}"
        assert expected.items() <= json.loads(run.stdout).items(), f"{name}: {run.stdout}"
    if name == "pages-with-error.jsonl":
        assert "line 2: `Max calls per sec rate limit" in run.stderr, run.stderr
    print(f"ok {name}", *flags)
PYTHON
