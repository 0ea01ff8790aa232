#!/usr/bin/env bash
# Set everything up, and run the tests on two workers: launch/test.sh [--all] [pytest's arguments]
# Without --all it leaves out the tests that are marked slow.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
set_up test
cd "$checkout"

chosen="not slow"
arguments=()
for argument in "$@"; do
    if [ "$argument" = --all ]; then chosen=""; else arguments+=("$argument"); fi
done
exec python -m pytest -n 2 --dist worksteal -m "$chosen" ${arguments[@]+"${arguments[@]}"}
