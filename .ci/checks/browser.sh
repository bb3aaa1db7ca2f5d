#!/usr/bin/env bash
# The dashboard and the report of real runs, in headless Chromium.
set -euo pipefail
: "${CLUSTER:?names the built binary}"

if ! command -v chromium >/dev/null; then
    apt-get update -qq
    apt-get install -y -qq --no-install-recommends chromium fonts-dejavu-core
fi
venv="${CARGO_TARGET_DIR:-$PWD/target}/browser-check"
[ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
"$venv/bin/pip" install --quiet --disable-pip-version-check 'playwright~=1.65' 'pytest~=9.2'

PYTHONDONTWRITEBYTECODE=1 timeout 600 \
    "$venv/bin/pytest" -q -p no:cacheprovider integration/python/test_pages.py "$@"
