#!/bin/bash
# usage: service.sh BINARY
# Packages BINARY, and takes the package through its life under a real systemd: see service-steps.sh.
set -euo pipefail
kit=$(dirname "$(readlink -f "$0")")
[ $# = 1 ] || { sed -n '2,/^[^#]/s/^# \?//p' "$0" >&2; exit 2; }
work=$(mktemp -d /tmp/service.XXXXXX); trap 'rm -rf "$work"' EXIT
BINARY=$1 "$kit/../../packaging/build-deb" "$work" >/dev/null
cp -r "$kit" "$work/kit"; cd "$work"
echo 'CLIENTS_INSIDE=1 LC_ALL=C.UTF-8 exec /src/kit/service-steps.sh /src/*.deb' >script
LIMIT=${LIMIT:-600} "$kit/boot" script
