#!/bin/sh
# Install or upgrade the box on JetPack 6 or Debian, from a clone or from a wheelhouse.
# The site, the settings and the state are left as they are. With DESTDIR, it only places files there.
set -eu
deploy=$(cd "$(dirname "$0")" && pwd)
source=$(dirname "$deploy")
root=${DESTDIR:-}
venv=$root/opt/fracbox
[ -n "$root" ] || [ "$(id -u)" = 0 ] || { echo "run this as root" >&2; exit 2; }

python=${PYTHON:-/usr/bin/python3}
"$python" -c 'import ensurepip' 2>/dev/null || { apt-get update && apt-get install -y python3-venv; }
if [ -e /etc/nv_tegra_release ]; then
    # TensorRT's bindings come from apt, built for the system's Python and for numpy 1.
    "$python" -m venv --system-site-packages "$venv"
    set -- "numpy<2" "cuda-python<13"
else
    "$python" -m venv "$venv"
    set --
fi
if [ -e "$source/pyproject.toml" ]; then
    package=$source
else
    package=$(ls "$source"/fracbox-*.whl)
    set -- --no-index --find-links "$source" "$@"
fi
"$venv/bin/pip" install --quiet "$@" "$package"
"$venv/bin/pip" install --quiet --force-reinstall --no-deps "$package"

install -D -m 644 "$deploy/fracbox.service" "$root/etc/systemd/system/fracbox.service"
install -D -m 644 "$deploy/99-fracbox.rules" "$root/etc/udev/rules.d/99-fracbox.rules"
[ -e "$root/etc/fracbox/box.env" ] || install -D -m 600 "$deploy/box.env" "$root/etc/fracbox/box.env"
[ -z "$root" ] || exit 0

id fracbox >/dev/null 2>&1 || useradd --system --home-dir /var/lib/fracbox --shell /usr/sbin/nologin fracbox
ln -sf "$venv/bin/fracbox" /usr/local/bin/fracbox
udevadm control --reload && udevadm trigger --subsystem-match=tty
systemctl daemon-reload
systemctl enable fracbox
systemctl try-restart fracbox
echo "Put the site in /etc/fracbox/site.toml, edit /etc/fracbox/box.env, then: systemctl start fracbox"
