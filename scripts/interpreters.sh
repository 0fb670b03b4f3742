# shellcheck shell=bash
# Finds a Python for a purpose. For `source`, from the checkout's root.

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
# not selected, so its folder is searched too. An activated .venv cannot be its own foundation.
find_python() {
    local found candidate candidates=(python3 python python3.{12..19})
    candidates+=("${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python3)
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        while IFS= read -r found; do
            if [[ ! $(dirname "$found") -ef .venv/bin ]] && "$1" "$found"; then
                "$found" -c 'import sys; print(sys.executable)'
                return
            fi
        done < <(type -aP "$candidate")
    done
    return 1
}
