#!/bin/sh
# Installs the checkout $1 into a new environment $2, with the extra $3: cuda12 or cuda13.
# Both images use this. The compiler is needed only for the CPU kernels.
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --no-cache-dir "$1[$3]"
"$2/bin/cupyrecon" doctor
