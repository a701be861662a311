#!/bin/sh
# Set up Debian's Mosquitto with the certificates that make-certificates.sh wrote to DIR.
# An ACL that is already there is kept. With DESTDIR, it only places files there.
set -eu
[ $# = 1 ] || { echo "usage: $0 DIR" >&2; exit 2; }
deploy=$(cd "$(dirname "$0")" && pwd)
root=${DESTDIR:-}
[ -n "$root" ] || [ "$(id -u)" = 0 ] || { echo "run this as root" >&2; exit 2; }
folder=$root/etc/mosquitto/fracbox

# Mosquitto gives up root before it reads these.
owner=$(id -un)
[ "$(id -u)" != 0 ] || owner=mosquitto
install -d -m 755 "$folder" "$root/etc/mosquitto/conf.d"
install -m 644 "$1/ca.pem" "$1/broker.pem" "$folder"
install -m 400 -o "$owner" "$1/broker.key" "$folder"
[ -e "$folder/acl" ] || install -m 600 -o "$owner" "$deploy/mosquitto.acl" "$folder/acl"
install -m 644 "$deploy/mosquitto.conf" "$root/etc/mosquitto/conf.d/fracbox.conf"
[ -n "$root" ] || systemctl restart mosquitto
