# shellcheck shell=bash disable=SC2034
# Sourced by "run" and "lint": the snapshot tests' functions, for this folder and its requirements.

# shellcheck source-path=SCRIPTDIR source=../snapshots/tools.sh
source "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/../snapshots/tools.sh"
here=$(dirname "$here")/sql
cache=$(dirname "$cache")/sql
