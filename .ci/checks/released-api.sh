#!/usr/bin/env bash
# Code that compiles against the released library crates must compile against these, also if it
# uses hidden items. With --record, in a checkout of a release, it writes down what that promises.
set -euo pipefail
export PYTHONDONTWRITEBYTECODE=1

python3 -m unittest discover --quiet --start-directory .ci/api

docs="${CARGO_TARGET_DIR:-$PWD/target}/doc"
verb=check
[[ ${1:-} != --record ]] || verb=record

document() {
    rm -f "$docs"/*.json
    RUSTDOC="$PWD/.ci/api/rustdoc-json" cargo doc --quiet --locked --no-deps --lib --workspace "$@"
}

status=0
document
python3 .ci/api/surface.py "$verb" "$docs" .ci/released || status=1
document --features spchain-proto/weaken
python3 .ci/api/surface.py "$verb" "$docs" .ci/released weaken || status=1
exit "$status"
