#!/bin/sh
# Makes the build context for the Dockerfile beside this script, from a Linux build of `cluster`.
set -eu

if [ $# -ne 2 ] || [ ! -f "$1" ]; then
    echo "usage: sh stage.sh PATH-OF-CLUSTER NEW-FOLDER" >&2
    exit 2
fi
program=$1
root=$2/root
umask 022
mkdir "$2"
mkdir -p "$root/etc" "$root/data" "$root/tmp"
# A new volume takes this mode, so the container may run as any user.
chmod 1777 "$root/data" "$root/tmp"
cp "$(dirname "$0")/Dockerfile" "$2/"
install -m 755 "$program" "$root/cluster"

# ldd fails on a static program, which needs no library.
needed=$(ldd "$program" 2>/dev/null || true)
if echo "$needed" | grep 'not found' >&2; then
    exit 1
fi
for library in $(echo "$needed" | grep -o '/[^ ]*'); do
    install -D -m 755 "$library" "$root$library"
    # Before 2.34, glibc loads these at the first name lookup, so ldd does not list them.
    case $library in */libc.so.6)
        for name in libnss_dns.so.2 libnss_files.so.2 libresolv.so.2; do
            resolver=${library%/*}/$name
            [ ! -e "$resolver" ] || install -m 755 "$resolver" "$root$resolver"
        done
    esac
done
echo 'hosts: files dns' >"$root/etc/nsswitch.conf"
