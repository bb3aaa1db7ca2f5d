#!/usr/bin/env bash
# The tutorial's `sh` blocks must run as written, in one shell. Each must print the lines of the
# `text` block after it, in that order and among others, where `…` stands for anything.
set -euo pipefail
shopt -s nullglob

page=${1:-docs/tutorial.md}
if ! command -v curl >/dev/null || ! command -v jq >/dev/null; then
    apt-get update -qq
    apt-get install -y -qq curl jq
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/bin" "$work/reader"
ln -s "$(realpath "${CLUSTER:?names the built binary}")" "$work/bin/cluster"
awk -v work="$work" '
    /^```sh$/   { file = sprintf("%s/%02d.sh", work, ++step); next }
    /^```text$/ { file = sprintf("%s/%02d.expected", work, step); next }
    /^```/      { file = ""; next }
    file        { print >file }
' "$page"
steps=("$work"/*.sh)

fail() {
    echo "$page: $2" >&2
    tail -n 60 "$1" "${1%.sh}.printed" "$work"/reader/*.txt >&2
    exit 1
}
((${#steps[@]})) || { echo "$page has no commands" >&2; exit 1; }

# A launcher that is killed takes its hosts with it, so a step that fails leaves no process.
session='
    trap '\''for job in $(jobs -pr); do kill -KILL $job; done'\'' EXIT
    for step; do source "$step" >"${step%.sh}.printed" 2>&1; done'
(cd "$work/reader" && PATH="$work/bin:$PATH" no_proxy=127.0.0.1 \
    timeout --kill-after 5 300 bash -euo pipefail -c "$session" tutorial "${steps[@]}" </dev/null) || {
    status=$? begun=("$work"/*.printed)
    fail "${begun[-1]%.printed}.sh" "this step ended with status $status"
}

for step in "${steps[@]}"; do
    [ -s "${step%.sh}.expected" ] || fail "$step" "the page does not say what this step prints"
    while IFS= read -r expected; do
        pattern=$(sed 's/[][\\*?()]/\\&/g; s/…/*/g' <<<"$expected")
        while :; do
            IFS= read -r line <&3 || fail "$step" "this step did not print: $expected"
            [[ $line != $pattern ]] || break
        done
    done <"${step%.sh}.expected" 3<"${step%.sh}.printed"
done
echo "ok $page: ${#steps[@]} steps"
