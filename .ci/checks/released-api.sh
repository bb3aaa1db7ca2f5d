#!/usr/bin/env bash
# Code that compiles against the released library crates must compile against these.
# With --record, in a checkout of a release, it writes down what that release promises.
set -euo pipefail
export PYTHONDONTWRITEBYTECODE=1

python3 -m unittest discover --quiet --start-directory .ci/api

docs="${CARGO_TARGET_DIR:-$PWD/target}/doc"
rm -f "$docs"/spchain*.json
RUSTDOC="$PWD/.ci/api/rustdoc-json" cargo doc --quiet --locked --no-deps --lib \
    --workspace --exclude spchain-integration --exclude spchain-fuzz
status=0
for crate in spchain_proto spchain_actors spchain_runtime spchain; do
    if [[ ${1:-} == --record ]]; then
        python3 .ci/api/surface.py list "$docs/$crate.json" >".ci/released/$crate.txt"
    else
        python3 .ci/api/surface.py check "$docs/$crate.json" ".ci/released/$crate.txt" || status=1
    fi
done
exit "$status"
