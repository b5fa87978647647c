# shellcheck shell=bash disable=SC2034,SC2154
# Three nodes on their usual ports, kept apart from the machine. For a script that has sourced tools.sh, and has a
# folder $work with firesteel in it.

addresses=127.0.0.1:10800,127.0.0.1:10801,127.0.0.1:10802

# Calls the script again with --prepared. A process namespace makes sure that no node outlives that run.
# The network namespace has a second address, for nodes that must not seem to be on loopback.
isolated() {
    local unshare=(unshare --net --pid --fork --mount-proc --kill-child)
    ((EUID == 0)) || unshare+=(--map-root-user)
    if "${unshare[@]}" ip link set lo up 2>/dev/null; then
        # shellcheck disable=SC2016 # The inner shell expands it.
        POD_ADDRESS=192.0.2.1 "${unshare[@]}" bash -c \
            'ip link set lo up && ip address add "$POD_ADDRESS/32" dev lo && "$@"; exit' - "$0" --prepared "$work" "$@"
        return
    fi
    echo "No network namespace is to be had, so the tests use this machine's own loopback."
    python3 "$here/pyignite/free_ports.py" 10800 10801 10802 10803 10804 9400 47500 48500 || return
    "$0" --prepared "$work" "$@"
}

start_cluster() {
    "$work/firesteel" up --nodes 3 >"$work/up.out" 2>>"$work/nodes.log" &
    cluster=$!
    trap 'kill "$cluster" && wait "$cluster"; rm "$work/up.out"' EXIT
    # It prints how to connect once the cluster is whole, and ends by itself if that takes too long.
    until REST_URL=$(grep --no-messages --only-matching 'http://.*/ignite' "$work/up.out"); do
        kill -0 "$cluster" 2>/dev/null || fail "the cluster did not start: $(<"$work/nodes.log")"
        sleep 0.1
    done
    export REST_URL
}
