#!/bin/sh
# Runs cupyrecon with its kernel cache, and so its verdicts, in the first place that can hold them:
# a volume at $CUPYRECON_VOLUME, the home folder, or at worst the temporary one.
# Each user has a folder of their own, since what it holds is run.
set -eu
if [ -z "${CUPY_CACHE_DIR:-}" ]; then
    for parent in "${CUPYRECON_VOLUME:-/cache}" "${HOME:-/nonexistent}" "${TMPDIR:-/tmp}"; do
        own="$parent/.cupyrecon-$(id -u)"
        if { [ -d "$own" ] || mkdir -m 700 "$own" 2>/dev/null; } && [ -O "$own" ] && [ -w "$own" ]; then
            export CUPY_CACHE_DIR="$own/cupy" MPLCONFIGDIR="${MPLCONFIGDIR:-$own/matplotlib}"
            break
        fi
    done
fi
exec cupyrecon "$@"
