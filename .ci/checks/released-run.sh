#!/usr/bin/env bash
# A run that each released program left when it was killed must open, audit, export and resume.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
for archive in .ci/released/killed-run-*.tar.xz; do
    folder="$work/$(basename "$archive" .tar.xz)"
    python3 -m tarfile --extract "$archive" "$folder"
    python3 .ci/released/same_chain.py "${CLUSTER:?names the built binary}" "$folder"
done
