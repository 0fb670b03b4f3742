#!/usr/bin/env bash
# Installs the last commit as a user would, into new environments outside the checkout, and solves
# a problem in each: from a wheel with the binary extra, and from a git URL beside a DOLFINx.
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)
cd "$project"
source scripts/interpreters.sh
# Not the Python of .venv: conda's has another MPI and PETSc on its library path.
python=$(find_python fits_wheel) || {
    echo "error: the wheel needs a Python of 3.12 or newer. Name one in PYTHON." >&2
    exit 1
}
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH NUMBA_CACHE_DIR MPLCONFIGDIR XDG_CONFIG_HOME
export PIP_DISABLE_PIP_VERSION_CHECK=1

fail() {
    echo "error: $*" >&2
    exit 1
}

packages_of() {
    "$1/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
}

# Root ignores permissions unless it gives up the capability to.
confined() {
    if [[ $(id -u) == 0 ]]; then
        setpriv --bounding-set -dac_override --inh-caps -dac_override "$@"
    else
        "$@"
    fi
}

# Runs the command and the API of the environment $1, whose copy of the package is read-only.
solve_in() (
    package=$(packages_of "$1")/dolfinx_multimesh
    [[ -f $package/py.typed ]] || fail "py.typed was not installed"
    chmod -R a-w "$package"
    ! confined touch "$package/probe" 2>/dev/null || fail "$package is still writable"

    export XDG_CACHE_HOME=$work/cache
    confined "$1/bin/dolfinx-multimesh" solve lshape --s 0.5 --rtol 1e-2 --output "$1-output"
    confined "$1/bin/python" "$project/scripts/check_installed.py" "$1-output"
)

git clone --quiet "$project" source

echo "== From a wheel, with the binary extra"
"$python" -m venv from-wheel
from-wheel/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist ./source
wheels=(dist/*.whl)
from-wheel/bin/python -m pip install --quiet --no-compile "${wheels[0]}[binary]"
solve_in from-wheel

echo "== From a git URL, beside an existing DOLFINx"
"$python" -m venv from-git
from-git/bin/python -m pip install --quiet --no-compile "git+file://$work/source"
# pip saw no DOLFINx here, so any that the dependencies ask for would now be listed.
installed=$(from-git/bin/python -m pip list --format freeze --exclude dolfinx-multimesh)
! grep -iE 'dolfinx|fenics|basix|petsc|^(open|i)?mpi' <<<"$installed" ||
    fail "the package pulls in its own DOLFINx, MPI or PETSc"
from-wheel/bin/python "$project/scripts/print_pth.py" >"$(packages_of from-git)/dolfinx.pth"
solve_in from-git

echo "The package works from a wheel and from a git URL."
