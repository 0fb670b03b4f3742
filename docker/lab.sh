#!/usr/bin/env bash
# Usage: lab.sh [JUPYTERLAB_OPTION...]
#
# Copies the demos into ./demos, without replacing any file, and serves the current folder.
# JupyterLab makes a random token and prints it.
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)

mkdir -p demos
for source in "$project"/demos/*; do
    [[ -e demos/${source##*/} ]] || cp -R "$source" demos/
done
python3 "$project/scripts/notebooks.py" demos

exec python3 -m jupyterlab --no-browser --allow-root --LabApp.default_url=/lab/tree/demos "$@"
