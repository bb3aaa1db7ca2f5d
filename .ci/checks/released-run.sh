#!/usr/bin/env bash
# A run that the released program left when it was killed must open, audit, export and resume.
set -euo pipefail

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
python3 -m tarfile --extract .ci/released/killed-run.tar.xz "$work"
python3 .ci/released/same_chain.py "${CLUSTER:?names the built binary}" "$work"
