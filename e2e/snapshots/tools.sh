# shellcheck shell=bash
# Sourced by "run" and "lint", here and in ../discovery.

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

# lint_python FOLDER [VENV]. Its scripts may import those of this one.
lint_python() {
    local packages=${2:-moto}
    venv "$packages" --requirement requirements.txt
    venv lint ruff==0.17.5 mypy==2.4.1
    (
        cd "$here" || exit
        "$cache/lint/bin/ruff" check --no-cache --config pyproject.toml "$1"
        "$cache/lint/bin/ruff" format --no-cache --config pyproject.toml --diff "$1"
        "$cache/lint/bin/mypy" --cache-dir "$cache/lint/mypy" --python-executable "$cache/$packages/bin/python" "$1"
    )
}
