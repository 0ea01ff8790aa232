#!/usr/bin/env bash
# Set everything up, and run the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
set_up test
cd "$checkout"
exec python -m pytest "$@"
