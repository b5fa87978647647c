# shellcheck shell=bash
# Sourced by "run" and "lint".

here=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/firesteel/snapshots

# venv NAME PIP_ARGUMENTS...: installs them in $cache/NAME, unless it holds them already.
venv() {
    local folder=$cache/$1 stamp
    stamp="$(python3 --version; cat "$here/requirements.txt") ${*:2}"
    mkdir -p "$cache"
    (
        flock 9
        [[ -f $folder/stamp && $(<"$folder/stamp") == "$stamp" ]] && exit
        echo "Installing $1 in $folder"
        python3 -m venv --clear "$folder"
        cd "$here" || exit
        "$folder/bin/pip" install --quiet --disable-pip-version-check "${@:2}"
        echo "$stamp" >"$folder/stamp"
    ) 9>"$folder.lock"
}
