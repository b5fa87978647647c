# shellcheck shell=bash
# Installs the clients and their test tools, once, from the package registries. Sourced by "run" and "lint",
# and by the differential test.

here=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
cache=${XDG_CACHE_HOME:-$HOME/.cache}/firesteel/clients

pyignite_version=0.6.1
pyignite_sha256=e143d7a907e2662da11f63d2e9e34234dc722cd63c9aeb74486280e3aef3369d
junit_version=1.14.5
# Ignite's Spring Data, and what it needs beside the Spring that Ignite brings.
spring_data=(
    org.apache.ignite:ignite-spring-data-{ext:3.1.0,commons:1.1.0}
    org.springframework.data:spring-data-commons:2.7.18
    org.springframework:spring-tx:5.3.39
    commons-lang:commons-lang:2.6
)

# The script that fetches Ignite's jars also knows the flags that its client needs on a modern JVM.
ignite_java=$here/../ignite/java
export IGNITE_LIBS=${IGNITE_LIBS:-${XDG_CACHE_HOME:-$HOME/.cache}/firesteel/ignite-2.18}
junit_jar=$cache/junit/junit-platform-console-standalone-$junit_version.jar
java_libs="$IGNITE_LIBS/*:$junit_jar:$cache/spring-data/*"

fail() {
    echo "$0: $*" >&2
    exit 1
}

need() {
    command -v "$1" >/dev/null || fail "$1 is not installed (Debian: apt-get install $2)"
}

# once NAME STAMP COMMAND...: runs the command in the empty folder $cache/NAME, unless it has for the same STAMP.
once() {
    local folder=$cache/$1 stamp=$2
    mkdir -p "$cache"
    (
        flock 9
        [[ -f $folder/stamp && $(<"$folder/stamp") == "$stamp" ]] && exit
        echo "Installing $1 in $folder"
        rm -rf "$folder"
        mkdir "$folder"
        cd "$folder" || exit
        "${@:3}"
        echo "$stamp" >stamp
    ) 9>"$folder.lock"
}

make_venv() {
    python3 -m venv .
    bin/pip install --quiet --disable-pip-version-check "$@"
}

# Only the source package has the tests. The client under test is built from that same package.
fetch_pyignite() {
    local archive=pyignite-$pyignite_version.zip
    make_venv --requirement "$here/pyignite/requirements.txt"
    bin/pip download --quiet --disable-pip-version-check --no-deps --no-binary pyignite "pyignite==$pyignite_version"
    sha256sum --check --quiet <<<"$pyignite_sha256  $archive"
    bin/pip install --quiet --disable-pip-version-check --no-deps "$archive"
    bin/python -m zipfile --extract "$archive" .
    mv "pyignite-$pyignite_version" source
}

install_pyignite() {
    need python3 python3-venv
    once pyignite "$(python3 --version; echo "$pyignite_sha256"; cat "$here/pyignite/requirements.txt")" fetch_pyignite
}

fetch_jars() {
    for artifact; do
        mvn --quiet --batch-mode dependency:copy -DoutputDirectory="$PWD" -Dartifact="$artifact"
    done
}

install_java() {
    need javac default-jdk-headless
    need mvn maven
    "$ignite_java" --version >/dev/null
    once junit "$junit_version" fetch_jars "org.junit.platform:junit-platform-console-standalone:$junit_version"
    once spring-data "${spring_data[*]}" fetch_jars "${spring_data[@]}"
}

# compile_java FOLDER SOURCE... The two lints that are off object to the manifests and annotations in Ignite's jars.
compile_java() {
    javac -Xlint:all,-path,-classfile -Werror -proc:none -encoding UTF-8 -cp "$java_libs" -d "$@"
}

fetch_node_modules() {
    cp "$here"/node/package{,-lock}.json .
    npm ci --silent --ignore-scripts --no-audit --no-fund
}

install_node() {
    need node nodejs
    need npm npm
    once node "$(cat "$here"/node/package{,-lock}.json | sha256sum)" fetch_node_modules
}
