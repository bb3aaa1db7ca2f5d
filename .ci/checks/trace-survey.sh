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
PYTHON
