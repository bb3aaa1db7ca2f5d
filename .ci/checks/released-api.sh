#!/usr/bin/env bash
# Code that compiles against the released library crates must compile against these, also if it
# uses hidden items. With --record, in a checkout of a release, it writes down what that promises.
# It also holds the names that `spchain` documents to their list.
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
if [[ $verb == record ]]; then
    mkdir -p .ci/released/examples
    cp launch/examples/*.rs .ci/released/examples
    cp docs/examples/transfer.py .ci/released/python_client.py
elif ! python3 .ci/api/face.py "$docs" | diff -u .ci/api/face.txt -; then
    echo "the documented face of spchain must be sound, and as .ci/api/face.txt lists it" >&2
    status=1
fi
document --features spchain-proto/weaken
python3 .ci/api/surface.py "$verb" "$docs" .ci/released weaken || status=1
exit "$status"
