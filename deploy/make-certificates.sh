#!/bin/sh
# A private authority, the broker's certificate, and one for each client. What exists is kept,
# so run it again to add a box.
set -eu
[ $# -ge 3 ] || { echo "usage: $0 DIR BROKER_HOST CLIENT..." >&2; exit 2; }
umask 077
mkdir -p "$1"
cd "$1"
case $2 in *[!0-9.]*) address="DNS:$2" ;; *) address="IP:$2" ;; esac
shift 2

certificate() {
    name=$1
    shift
    [ -e "$name.pem" ] || openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 \
        -subj "/CN=$name" -keyout "$name.key" -out "$name.pem" "$@"
}
signed() {
    certificate "$@" -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
}

certificate ca -addext keyUsage=critical,keyCertSign
signed broker -addext "subjectAltName=$address" -addext extendedKeyUsage=serverAuth
for client in "$@"; do
    signed "$client" -addext extendedKeyUsage=clientAuth
done
