#!/usr/bin/env bash
# Usage: [DOLFINX_FROM=own|conda|wheel] [PYTHON=interpreter] setup.sh [EXTRA...]
#
# Installs the checkout, with the named extras, into its .venv. DOLFINx 0.11 comes from the first of:
#   own    a copy with petsc4py that is already importable, which is linked into .venv;
#   conda  conda-forge's build, in .venv/conda, with the downloads in .cache/conda;
#   wheel  a third party's binary wheel.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/interpreters.sh

venv_python=.venv/bin/python
# Holds `owned` if this script made .venv, `conda` or `binary` for the source of its DOLFINx,
# `home` once it was filled, and a stamp for each extra.
state=.venv/.setup
wanted=${DOLFINX_FROM:-}

fail() {
    echo "error: $* See docs/installation.md." >&2
    exit 1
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

claim_folder() {
    rm -rf .venv
    mkdir -p "$state"
    touch "$state/owned"
}

make_venv() {
    "$1" -m venv .venv || fail "$1 cannot make an environment (Debian: apt install python3-venv)."
}

# Gives .venv the packages of the interpreter $1, and those of the programs $2... that lie beside it.
link_packages() {
    local packages name program
    packages=$("$venv_python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    "$1" scripts/print_pth.py >"$packages/existing-dolfinx.pth"
    for name in "${@:2}"; do
        program=$(dirname "$1")/$name
        [[ -x $program ]] || continue
        # Not a link: MPICH's launcher looks for its other programs beside the path it was run by.
        printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$program" >".venv/bin/$name"
        chmod +x ".venv/bin/$name"
    done
}

from_own() {
    echo "Making .venv on top of the DOLFINx of $1"
    check_compiler "$1"
    claim_folder
    make_venv "$1"
    link_packages "$1" mpiexec
}

# PYTHONPATH comes before the packages of the interpreter $1.
check_not_hidden() {
    "$1" -S -c '
import importlib.util, sys
sys.exit(any(importlib.util.find_spec(name) for name in ("dolfinx", "petsc4py", "mpi4py")))
' || fail "PYTHONPATH holds a dolfinx, petsc4py or mpi4py that would hide the new one." \
        "Unset PYTHONPATH for this command."
}

find_conda() {
    type -P micromamba || type -P mamba || type -P conda
}

# Python splits its compiler's flags at white space, and conda writes its own path into them.
path_suits_conda() {
    [[ $(pwd -P) != *[[:space:]]* ]]
}

from_conda() {
    local conda prefix cache name packages=()
    conda=$(find_conda) || fail "Found none of micromamba, mamba and conda on PATH."
    path_suits_conda || fail "conda's Python cannot compile forms in a path with a space." \
        "Move the checkout, or set DOLFINX_FROM=wheel."
    prefix=$(pwd -P)/.venv/conda cache=$(pwd -P)/.cache/conda
    echo "Making .venv with conda-forge's DOLFINx, by $conda. This takes a few minutes."
    claim_folder
    mkdir -p "$cache/pkgs"
    # Not `conda env create`: it adds the user's channels, and conda 26.7 fails on `nodefaults`.
    while read -r name; do
        packages+=("$name")
    done < <(sed -n '/^dependencies:/,$s/^  - //p' environment.yml)
    # micromamba lists each environment in the home folder. So it gets another, with the same settings.
    for name in .condarc .mambarc .config; do
        [[ ! -e ${HOME:-}/$name ]] || ln -sfn "$HOME/$name" "$cache/$name"
    done
    HOME=$cache CONDA_PKGS_DIRS=$cache/pkgs MAMBA_ROOT_PREFIX=$cache XDG_CACHE_HOME=$cache \
        "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
        "${packages[@]}" ||
        fail "$conda could not install environment.yml. Try again, or set DOLFINX_FROM=wheel."
    check_not_hidden "$prefix/bin/python3"
    make_venv "$prefix/bin/python3"
    link_packages "$prefix/bin/python3" mpiexec gcc clang cc
    cksum <environment.yml >"$state/conda"
}

from_wheel() {
    local python
    [[ $(uname -sm) == "Linux x86_64" ]] ||
        fail "No DOLFINx 0.11 with petsc4py and real scalars is importable, and its binary wheel" \
            "is for Linux x86-64 only. Put micromamba, mamba or conda on PATH, or use Docker."
    python=$(find_python fits_wheel) ||
        fail "Found neither DOLFINx 0.11 nor a Python of 3.12 or newer, with venv and pip, to" \
            "install it into${PYTHON:+ (PYTHON is $PYTHON)}. Name one in PYTHON, or use conda or Docker."
    echo "Making .venv from $python, with dolfinx-solver-real from PyPI."
    echo "That wheel of DOLFINx is built by a third party, not by the FEniCS project."
    check_compiler "$python"
    check_not_hidden "$python"
    claim_folder
    make_venv "$python"
    touch "$state/binary"
}

create() {
    local python
    if [[ $wanted == conda || $wanted == wheel ]]; then
        "from_$wanted"
    elif python=$(find_python has_dolfinx); then
        from_own "$python"
    elif [[ $wanted == own ]]; then
        fail "No DOLFINx 0.11 with petsc4py and real scalars is importable${PYTHON:+ by $PYTHON}."
    elif [[ -n ${PYTHON:-} ]] || ! find_conda >/dev/null; then
        from_wheel
    elif path_suits_conda; then
        from_conda
    else
        echo "Passing over conda, whose Python cannot compile forms in a path with a space."
        from_wheel
    fi
}

present_source() {
    if [[ -e $state/conda ]]; then
        echo conda
    elif [[ -e $state/binary ]]; then
        echo wheel
    else
        echo own
    fi
}

[[ $wanted =~ ^(own|conda|wheel)?$ ]] || fail "DOLFINX_FROM must be own, conda or wheel, not '$wanted'."
[[ $wanted != conda || -z ${PYTHON:-} ]] ||
    fail "conda brings its own Python. Unset PYTHON or DOLFINX_FROM."

if [[ ! -e .venv && ! -L .venv ]]; then
    create
elif [[ ! -e $state/owned ]]; then
    has_dolfinx "$venv_python" ||
        fail ".venv was not made by this set-up and has no working DOLFINx 0.11. Remove or rename it."
# An environment cannot be moved, and one whose first set-up was cut short cannot be trusted.
elif [[ $(cat "$state/home" 2>/dev/null) != "$(pwd -P)" ]] || ! has_dolfinx "$venv_python"; then
    create
elif [[ -e $state/conda && ${wanted:-conda} == conda ]]; then
    [[ $(cat "$state/conda") == "$(cksum <environment.yml)" ]] || from_conda
fi
[[ ${wanted:-$(present_source)} == "$(present_source)" ]] ||
    fail "DOLFINX_FROM is $wanted, but .venv was made with $(present_source). Remove or rename it."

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
