#!/usr/bin/env bash
# Each published crate must hold its readme, its licence, its sources and every file that they embed.
set -euo pipefail

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Building the packages would take as long as all the rest of CI. docs/deploy.md has that command.
cargo package --quiet --workspace --exclude spchain-integration --exclude spchain-fuzz \
    --locked --no-verify --allow-dirty --target-dir "$scratch"
cargo metadata --format-version 1 --no-deps >"$scratch/metadata.json"
# The compiler's own list of what went into the binary, so no way of embedding a file is missed.
python3 - "$scratch" "${CLUSTER:?names the built binary}.d" <<'PYTHON'
import json
import os
import re
import sys
import tarfile
from pathlib import Path

scratch = Path(sys.argv[1])
words = re.split(r"(?<!\\) ", Path(sys.argv[2]).read_text().splitlines()[0])[1:]
inputs = {Path(os.path.normpath(word.replace("\\ ", " "))) for word in words}
assert any(path.suffix != ".rs" for path in inputs), "the list names no embedded file"

metadata = json.loads((scratch / "metadata.json").read_text())
licence = Path(metadata["workspace_root"], "LICENSE").read_bytes()
published = [one for one in metadata["packages"] if one["publish"] != []]
# A crate inside another's folder claims its files first.
for crate in sorted(published, key=lambda one: -len(Path(one["manifest_path"]).parts)):
    name, folder = f"{crate['name']}-{crate['version']}", Path(crate["manifest_path"]).parent
    for key in "description", "license", "readme", "keywords", "categories", "rust_version":
        assert crate[key], f"{name} has no {key}"
    path = scratch / "package" / f"{name}.crate"
    assert path.stat().st_size < 10_000_000, f"{name} is too large for crates.io"
    with tarfile.open(path) as archive:
        held = {Path(member).relative_to(name) for member in archive.getnames()}
        assert archive.extractfile(f"{name}/LICENSE").read() == licence, f"{name}: another licence"
    own = {path for path in inputs if path.is_relative_to(folder)}
    missing = ({path.relative_to(folder) for path in own} | {Path("README.md")}) - held
    assert own and not missing, f"{name} lacks {sorted(map(str, missing))}"
    inputs -= own
    print(f"ok {name}: {len(own)} files that the build reads")
assert not inputs, f"the build reads files outside the crates: {sorted(map(str, inputs))}"
PYTHON
