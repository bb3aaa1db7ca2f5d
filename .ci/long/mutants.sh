#!/usr/bin/env bash
# Plants small faults in the rules that .cargo/mutants.toml names, one at a time, and runs the tests.
#
#     mutants.sh FOLDER [OPTIONS OF CARGO-MUTANTS]
#
# FOLDER gets a copy of the tree, the build, and the results in out/. Run again with the same
# folder, it tries only the mutants that are not caught yet. It fails if one survives that
# equivalent-mutants.txt does not explain.
set -euo pipefail

work=$(realpath -m "${1:?a folder to work in}") && shift
cd "$(dirname "$0")/../.."
for tool in mutants nextest; do
    cargo "$tool" --version >/dev/null 2>&1 || cargo install --locked "cargo-$tool"
done
mkdir -p "$work/out"
git ls-files -z --cached --others --exclude-standard | tar --null -T - -c | tar -C "$work" -xm
cd "$work"

# Only a crate's own quick tests judge a mutant: neither the models nor the simulator.
for targets in 'actors --lib --test=*' 'proto --lib'; do
    read -ra words <<<"$targets"
    crate=${words[0]} flags=("${words[@]:1}")
    # Statuses 2 and 3 say that mutants survived or hung. One that hangs is caught.
    cargo mutants --in-place --iterate -p "spchain-$crate" -o "out/$crate" "${flags[@]/#/--cargo-arg=}" "$@" ||
        (($? == 2 || $? == 3))
done
if sed -E 's/:[0-9]+:[0-9]+:/:/' out/*/mutants.out/missed.txt | grep -vxFf .ci/long/equivalent-mutants.txt; then
    echo "those survive, and are not known to be equivalent" && exit 1
fi
