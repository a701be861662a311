#!/bin/sh
# Install or upgrade the box on JetPack 6 or Debian, from a clone or from a wheelhouse.
# The site, the settings and the state are left as they are. With DESTDIR, it only places files there.
set -eu
umask 022
deploy=$(cd "$(dirname "$0")" && pwd)
source=$(dirname "$deploy")
root=${DESTDIR:-}
venv=$root/opt/fracbox
[ -n "$root" ] || [ "$(id -u)" = 0 ] || { echo "run this as root" >&2; exit 2; }

python=${PYTHON:-/usr/bin/python3}
if [ -e "$root/etc/nv_tegra_release" ]; then
    # TensorRT's bindings come from apt, built for the system's Python and for numpy 1.
    shared=--system-site-packages
    set -- "numpy<2" "cuda-python<13"
else
    shared=
    set --
fi
if [ -e "$source/pyproject.toml" ]; then
    package=$source
    "$python" -c 'import ensurepip' 2>/dev/null || { apt-get update && apt-get install -y python3-venv; }
    "$python" -m venv $shared "$venv"
else
    # Offline there is no apt, so pip installs itself from its wheel.
    package=$(ls "$source"/fracbox-*.whl)
    export PIP_NO_INDEX=1
    set -- --find-links "$source" "$@"
    pip=$(ls "$source"/pip-*.whl | tail -n 1)
    "$python" -m venv --without-pip $shared "$venv"
    "$venv/bin/python" "$pip/pip" install --quiet --ignore-installed "$pip"
fi
"$venv/bin/python" -m pip install --quiet "$@" "$package"
"$venv/bin/python" -m pip install --quiet --force-reinstall --no-deps "$package"

install -D -m 644 "$deploy/fracbox.service" "$root/etc/systemd/system/fracbox.service"
install -D -m 644 "$deploy/99-fracbox.rules" "$root/etc/udev/rules.d/99-fracbox.rules"
[ -e "$root/etc/fracbox/box.env" ] || install -D -m 600 "$deploy/box.env" "$root/etc/fracbox/box.env"
[ -z "$root" ] || exit 0

id fracbox >/dev/null 2>&1 || useradd --system --home-dir /var/lib/fracbox --shell /usr/sbin/nologin fracbox
# A Jetson's GPU needs both video and render, and the service cannot start if a group is missing.
for group in dialout video render; do
    groupadd --system --force "$group"
    usermod --append --groups "$group" fracbox
done
install -d -o fracbox -g fracbox -m 750 /var/lib/fracbox
ln -sf "$venv/bin/fracbox" /usr/local/bin/fracbox
udevadm control --reload && udevadm trigger --subsystem-match=tty
systemctl daemon-reload
systemctl enable fracbox
systemctl try-restart fracbox
echo "Put the site in /etc/fracbox/site.toml, and edit /etc/fracbox/box.env. Then:"
echo "  sudo -H -u fracbox fracbox selftest && sudo systemctl start fracbox"
