#!/usr/bin/env bash
# Three hosts in network namespaces of their own complete a load through real loss of 5% of all
# packets, and then through a real delay of 100 ms between any two.
set -euo pipefail

cluster=$(realpath "${CLUSTER:?names the built binary}")
if [ "${1:-}" != inside ]; then
    if ! command -v ip nft vde_switch wirefilter | wc -l | grep -qx 4; then
        apt-get update -qq
        apt-get install -y -qq --no-install-recommends iproute2 nftables vde-switch vde-wirefilter
    fi
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    # Every link and process goes with these namespaces.
    timeout 300 unshare --net --mount --pid --fork --kill-child --mount-proc bash "$0" inside "$work"
    exit
fi

cd "$2"
mount -t tmpfs tmpfs /run
hosts=(0 1 2)
ip link set lo up
ip link add switch type bridge
ip address add 10.0.0.100/24 dev switch
ip link set switch up
for host in "${hosts[@]}"; do
    ip netns add "host$host"
    ip link add "link$host" type veth peer name eth0 netns "host$host"
    ip link set "link$host" master switch up
    ip -n "host$host" address add "10.0.0.1$host/24" dev eth0
    # A packet on its way through a tap must be whole, and loss must hit single packets.
    ip -n "host$host" link set eth0 gso_max_segs 1 up
    ip -n "host$host" link set lo up
    printf '[[machine]]\naddress = "10.0.0.1%s"\nnodes = 2\n' "$host" >>cluster.toml
done
"$cluster" deploy out --shards 2 --delta 400ms --epoch-blocks 8 --set accounts=64 >/dev/null 2>&1
for host in "${hosts[@]}"; do
    ip netns exec "host$host" "$cluster" host "out/hosts/$host/bundle.json" >"host$host.jsonl" &
done
"$cluster" status out/operator --wait 60s >/dev/null

load() {
    "$cluster" load out/operator --duration 12s --rate 50 >summary.txt 2>progress.txt ||
        { cat progress.txt summary.txt && exit 1; }
    grep -E '^(transfers|latency|epochs|verdict)' summary.txt
}

for host in "${hosts[@]}"; do
    ip netns exec "host$host" nft -f - <<<'table inet loss { chain in { type filter hook input priority 0;
        udp dport 7400 numgen random mod 100 < 5 counter drop; }; }'
done
load
for host in "${hosts[@]}"; do
    ip netns exec "host$host" nft list table inet loss | grep -E 'counter packets [1-9]'
    ip netns exec "host$host" nft delete table inet loss
done
echo "ok 5% loss"

# wirefilter needs no netem in the kernel. Each link adds 50 ms in each direction.
for host in "${hosts[@]}"; do
    ip link add "near$host" type bridge
    ip link set "near$host" up
    for tap in "a$host" "b$host"; do ip tuntap add "$tap" mode tap; done
    ip link set "link$host" master "near$host"
    ip link set "a$host" master "near$host" up
    ip link set "b$host" master switch up
    vde_switch --daemon --hub --tap "a$host" --sock "$PWD/hub$host" </dev/null >/dev/null 2>&1
    sleep infinity | wirefilter -v "$PWD/hub$host:tap://b$host" -d 50 >/dev/null 2>&1 &
done
load
"$cluster" status out/operator --json | python3 -c '
import json, sys
trips = [peer["round_trip_micros"] // 1000 for host in json.load(sys.stdin)["hosts"] for peer in host["status"]["peers"]]
print("round trips in ms:", trips)
assert len(trips) == 6 and min(trips) >= 190'
echo "ok 100 ms delay"
