#!/usr/bin/env bash
# Usage: [PYTHON=interpreter] setup.sh [EXTRA...]
#
# Installs the checkout, with the named extras, into its .venv and nowhere else. A DOLFINx 0.11
# with petsc4py that is already importable is linked into .venv. Failing that, .venv gets the
# binary wheel.
set -euo pipefail
cd "$(dirname "$0")/.."

venv_python=.venv/bin/python
# Holds `owned` if this script made .venv, `home` once it was filled, and a stamp for each extra.
state=.venv/.setup

fail() {
    echo "error: $* See docs/installation.md." >&2
    exit 1
}

has_dolfinx() {
    "$1" -c '
import mpi4py.MPI, dolfinx, petsc4py.PETSc
assert dolfinx.__version__.startswith("0.11.") and dolfinx.has_petsc4py
assert dolfinx.default_scalar_type.__name__ == "float64"
' >/dev/null 2>&1
}

fits_wheel() {
    "$1" -c 'import sys, ensurepip; assert sys.version_info >= (3, 12)' >/dev/null 2>&1
}

# Prints the first interpreter that passes the test $1. pyenv's shims refuse the versions that are
# not selected, so its folder is searched too.
find_python() {
    local candidate candidates=(python3 python python3.{12..19})
    candidates+=("${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python3)
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        if "$1" "$candidate"; then
            "$candidate" -c 'import sys; print(sys.executable)'
            return
        fi
    done
    return 1
}

check_compiler() {
    local compiler headers
    compiler=${CC:-$("$1" -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
    headers=$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')
    command -v "${compiler%% *}" >/dev/null ||
        fail "DOLFINx compiles forms as it runs, but the C compiler '$compiler' was not found." \
            "Install it (Debian and Ubuntu: apt install gcc), or name another in CC."
    [[ -f $headers/Python.h ]] ||
        fail "DOLFINx compiles forms as it runs, but $headers has no Python.h." \
            "Install Python's headers (Debian and Ubuntu: apt install python3-dev)."
}

new_venv() {
    check_compiler "$1"
    rm -rf .venv
    mkdir -p "$state"
    touch "$state/owned"
    "$1" -m venv .venv || fail "$1 cannot make an environment (Debian: apt install python3-venv)."
}

link_packages() {
    local packages launcher
    packages=$("$venv_python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$1" scripts/print_pth.py >"$packages/existing-dolfinx.pth"
    launcher=$(dirname "$1")/mpiexec
    if [[ -x $launcher ]]; then
        # Not a link: MPICH's launcher looks for its other programs beside the path it was run by.
        printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$launcher" >.venv/bin/mpiexec
        chmod +x .venv/bin/mpiexec
    fi
}

create() {
    local python
    if python=$(find_python has_dolfinx); then
        echo "Making .venv on top of the DOLFINx of $python"
        new_venv "$python"
        link_packages "$python"
        return
    fi
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        fail "No DOLFINx 0.11 with petsc4py and real scalars is importable, and its binary wheel" \
            "is for Linux x86-64 only. Use conda or Docker."
    python=$(find_python fits_wheel) ||
        fail "Found neither DOLFINx 0.11 nor a Python of 3.12 or newer, with venv and pip, to" \
            "install it into${PYTHON:+ (PYTHON is $PYTHON)}. Name one in PYTHON, or use conda or Docker."
    echo "Making .venv from $python, with the binary wheel of DOLFINx"
    new_venv "$python"
    "$venv_python" -c '
import importlib.util, sys
sys.exit(any(importlib.util.find_spec(name) for name in ("dolfinx", "petsc4py", "mpi4py")))
' || fail "PYTHONPATH holds a dolfinx, petsc4py or mpi4py that would hide the wheel's, but no" \
        "working DOLFINx 0.11 with petsc4py and real scalars. Unset PYTHONPATH for this command."
    touch "$state/binary"
}

if [[ -e $state/owned ]]; then
    # An environment cannot be moved, and one whose first set-up was cut short cannot be trusted.
    if [[ $(cat "$state/home" 2>/dev/null) != "$(pwd -P)" ]] || ! has_dolfinx "$venv_python"; then
        create
    fi
elif [[ ! -e .venv ]]; then
    create
elif ! has_dolfinx "$venv_python"; then
    fail ".venv was not made by this set-up and has no working DOLFINx 0.11. Remove or rename it."
fi

[[ ! -e $state/binary ]] || set -- binary "$@"
fingerprint=$(cksum <pyproject.toml)
stale=
for part in package "$@"; do
    [[ $(cat "$state/$part.stamp" 2>/dev/null) == "$fingerprint" ]] || stale=yes
done
[[ $stale ]] || exit 0

extras=$(IFS=,; echo "$*")
target=".${extras:+[$extras]}"
echo "Installing $target into .venv"
"$venv_python" -m pip install --quiet --disable-pip-version-check --editable "$target" ||
    fail "pip could not install $target."
has_dolfinx "$venv_python" ||
    fail "DOLFINx does not load. For the cause: $venv_python -c 'import mpi4py.MPI, dolfinx.fem.petsc'."

mkdir -p "$state"
pwd -P >"$state/home"
for part in package "$@"; do
    echo "$fingerprint" >"$state/$part.stamp"
done
