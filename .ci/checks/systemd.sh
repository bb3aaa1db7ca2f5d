#!/usr/bin/env bash
# The units that `cluster deploy` writes, under a real systemd in a container with loopback only:
# a start on a busy port, a load, a kill, a restart, and bad input.
set -euo pipefail

cluster=$(realpath "${CLUSTER:?names the built binary}")
if ! command -v systemd-nspawn >/dev/null || ! command -v debootstrap >/dev/null; then
    apt-get update -qq && apt-get install -y -qq --no-install-recommends systemd-container debootstrap
fi
# The same release as this machine, whose libraries the program is linked with.
release=$(. /etc/os-release && echo "$VERSION_CODENAME")
root=${XDG_CACHE_HOME:-$HOME/.cache}/spchain-systemd-$release
if [ ! -e "$root/.whole" ]; then
    rm -rf "$root" && mkdir -p "$root"
    debootstrap --variant=minbase --include=systemd,dbus "$release" "$root" >/dev/null
    touch "$root/.whole"
fi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

for port in 7401 7402 7403; do
    printf '[[machine]]\naddress = "127.0.0.1"\nport = %s\nnodes = 1\n' "$port"
done >cluster.toml
"$cluster" deploy out --shards 1 --delta 150ms --set accounts=64 >/dev/null 2>&1

cat >inside.sh <<'INSIDE'
set -eu
cd /work
fail() { echo "$*" && journalctl --no-pager -n 30 -u 'spchain-host-*' && exit 1; }
show() { systemctl show --value --property "$2" "spchain-host-$1"; }
await() { timeout 60 sh -c "until $1; do sleep 0.2; done" || fail "gave up waiting for: $1"; }
is() { await "[ \"\$(systemctl show --value --property $2 spchain-host-$1)\" = $3 ]"; }
rm -rf /var/lib/private/spchain-host-* /var/lib/spchain-host-* /etc/spchain

# The commands at the top of each unit, as written. Host 0 finds its port taken.
systemd-run --quiet --unit squatter --socket-property ListenStream=7401 /bin/true
for host in 0 1 2; do
    (cd "out/hosts/$host" && sed -n 's/^#     //p' ./*.service | sh -e 2>/dev/null)
done
await "journalctl -u spchain-host-0 | grep -q 'status=75'"
systemctl stop squatter.socket
cluster status out/operator --wait 60s >/dev/null
echo "ok a start on a busy port is tried again"

cluster load out/operator --duration forever --rate 50 --out report >summary.txt 2>progress.txt &
load=$!
await "grep -q 'all hosts are up' progress.txt"
systemctl kill --signal KILL spchain-host-1
is 1 NRestarts 1
cluster status out/operator --wait 60s >/dev/null
echo "ok a killed host comes back"

systemctl stop spchain-host-2
[ "$(show 2 Result) $(show 2 ExecMainStatus)" = "success 0" ] || fail "host 2 did not stop cleanly"
mv /etc/spchain/spchain-host-2/genesis.json genesis.json
touch /etc/spchain/spchain-host-2/genesis.json
systemctl start spchain-host-2 || true
is 2 ActiveState failed
[ "$(show 2 ExecMainStatus) $(show 2 NRestarts)" = "2 0" ] || fail "bad input was tried again"
mv genesis.json /etc/spchain/spchain-host-2/
systemctl restart spchain-host-2
cluster status out/operator --wait 60s >/dev/null
echo "ok bad input is not tried again, and a restart works"

kill -TERM "$load"
wait "$load" || fail "$(cat summary.txt progress.txt)"
! journalctl -u 'spchain-host-*' | grep votes_lost || fail "a host lost its records"
tail -n 1 summary.txt
touch passed
INSIDE
cat >check.service <<'UNIT'
[Unit]
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/bin/bash /work/inside.sh
StandardOutput=file:/work/said.txt
UNIT

timeout 240 systemd-nspawn --quiet --directory "$root" --boot --private-network --register=no --keep-unit \
    --link-journal=no --resolv-conf=off --console=passive --tmpfs /etc/systemd/system --tmpfs /var/log \
    --bind "$work:/work" --bind-ro "$cluster:/usr/local/bin/cluster" \
    --bind-ro "$work/check.service:/run/systemd/system/check.service" -- --unit=check.service \
    >console.txt 2>&1 || true
cat said.txt || cat console.txt
[ -e passed ]
