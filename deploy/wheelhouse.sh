#!/bin/sh
# On a machine with internet: gather all that a box needs, to carry there on a stick.
# The defaults are JetPack 6's.
set -eu
[ $# -ge 1 ] || { echo "usage: $0 DIR [PYTHON_VERSION [MACHINE]]" >&2; exit 2; }
deploy=$(cd "$(dirname "$0")" && pwd)
machine=${3:-aarch64}
pip="${PYTHON:-python3} -m pip"

$pip wheel --quiet --no-deps --wheel-dir "$1" "$deploy/.."
# pip judges markers by the Python that runs it, so what only 3.10 needs is named here.
# The box has no pip of its own unless apt has brought one, and a Jetson needs cuda-python.
$pip download --quiet --dest "$1" --only-binary :all: --python-version "${2:-3.10}" \
    --platform "manylinux2014_$machine" --platform "manylinux_2_27_$machine" --platform "manylinux_2_28_$machine" \
    "$1"/fracbox-*.whl "numpy<2" "cuda-python<13" pip tomli typing-extensions
mkdir -p "$1/deploy"
cp "$deploy"/* "$1/deploy"
echo "On the box: sudo $1/deploy/install.sh"
