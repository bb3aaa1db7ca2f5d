#!/usr/bin/env bash
# Tests can switch consensus rules off. The binary that users get must have no such switch.
set -euo pipefail

# The features of spchain-proto in a build along these kinds of dependency.
features() {
    cargo tree --locked --workspace --edges "$1" --prefix none --format '{p} [{f}]' |
        sed -n 's/^spchain-proto .*\[\(.*\)\].*/\1/p' | sort -u
}

in_tests=$(features normal,build,dev)
if [[ $in_tests != *weaken* ]]; then
    echo "the tests' build does not show the weaken feature, so this check sees nothing" >&2
    exit 1
fi
shipped=$(features normal,build)
if [[ $shipped != openapi ]]; then
    echo "a build without tests enables these features of spchain-proto, not openapi alone: $shipped" >&2
    exit 1
fi
echo "only the tests' build can switch rules off"
