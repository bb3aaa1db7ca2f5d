#!/usr/bin/env bash
# A crate outside the checkout, with a dev-dependency on us by a git URL and an allocator of its own,
# must run every example, also those of the last release. Each `rust` block of the library's page
# must be a part of an example, and neither may use a path that is hidden.
set -euo pipefail

python3 - docs/library.md launch/examples/*.rs <<'PYTHON'
import re
import sys
from pathlib import Path

page, *examples = (Path(name).read_text() for name in sys.argv[1:])
examples = [" ".join(example.split()) for example in examples]
blocks = re.findall(r"^```rust\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
assert blocks, f"{sys.argv[1]} shows no code"
for block in blocks:
    words = " ".join(block.split())
    assert any(words in example for example in examples), f"no example has this:\n{block}"
PYTHON
if grep -rnE 'spchain::(\{[^;]*)?\b(proto|actors|runtime)::' docs/library.md launch/examples; then
    echo "these paths are hidden; use the library's face" >&2
    exit 1
fi

export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
work=$(mktemp -d)
# Cargo names its copies of a repository after the last part of the URL.
repository=$work/spchain-${work##*.}
trap 'rm -rf "$work" "${CARGO_HOME:-$HOME/.cargo}"/git/{db,checkouts}/"${repository##*/}"-*' EXIT

# The working tree, so that changes count before they are committed.
git init --quiet --bare "$repository"
snapshot() { git --git-dir "$repository" --work-tree . -c user.name=check -c user.email=check@localhost "$@"; }
snapshot add --all
snapshot commit --quiet --message "The working tree"

mkdir -p "$work/user/examples"
for example in launch/examples/*.rs; do
    cat "$example" - >"$work/user/examples/${example##*/}" <<'RUST'

#[global_allocator]
static ALLOCATOR: std::alloc::System = std::alloc::System;
RUST
done
for example in .ci/released/examples/*.rs; do
    cp "$example" "$work/user/examples/released_${example##*/}"
done
# With the workspace's versions, features and profile, only our own crates are built again.
cp Cargo.lock "$work/user"
cat >"$work/user/Cargo.toml" <<TOML
[package]
name = "user"
edition = "2024"

[dev-dependencies]
spchain = { git = "file://$repository" }

# In the workspace, the fuzz targets turn this on.
[build-dependencies]
cc = { version = "1", features = ["parallel"] }

$(sed -n '/^\[profile\.dev\]$/,/^$/p' Cargo.toml)

[profile.dev.package]
user.opt-level = 0
$(sed -n 's/^\(spchain[a-z-]*\) = { path.*/\1.opt-level = 0/p' Cargo.toml)
$(sed -n '/^\[profile\.dev\.package\]$/,/^$/p' Cargo.toml | grep -Ev '^(\[|spchain)')
TOML

cd "$work/user"
cargo build --examples
for example in examples/*.rs; do
    timeout --kill-after 5 600 cargo run --quiet --example "$(basename "$example" .rs)"
    echo "ok $example"
done
