#!/usr/bin/env bash
# Usage: as-owner.sh COMMAND...
#
# Runs COMMAND as the owner of the current folder, so that what it writes into a mounted folder
# belongs to the host's user. A user given with `docker run --user` is kept.
set -euo pipefail

owner=$(stat -c %u .)
if [[ $(id -u) == 0 && $owner != 0 ]]; then
    exec setpriv --reuid "$owner" --regid "$(stat -c %g .)" --clear-groups bash "$0" "$@"
fi

# The host's user has no account in the image, but FFCx, Numba, matplotlib and Jupyter need a home.
if [[ ! -w ${HOME:-} ]]; then
    HOME=$(mktemp -d)
    export HOME
fi
export USER=${USER:-user$(id -u)}

# Compiled code goes into the mounted folder, where it outlives the container.
if [[ -w . ]]; then
    export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$PWD/.multimesh-cache}
fi
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache/multimesh}
export NUMBA_CACHE_DIR=${NUMBA_CACHE_DIR:-$XDG_CACHE_HOME/numba}

# A new cache starts as a copy of the image's. It appears whole, since containers may share it.
built=$(dirname "$0")/../cache
if [[ -d $built && ! -e $XDG_CACHE_HOME ]]; then
    draft=$XDG_CACHE_HOME.$HOSTNAME.$$
    { mkdir -p "$draft" && cp -R "$built/." "$draft" && mv -T "$draft" "$XDG_CACHE_HOME"; } ||
        rm -rf "$draft"
fi

exec "$@"
