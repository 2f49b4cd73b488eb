# What `test` and `bench` share. A server named NAME keeps its files in $work/NAME.
# shellcheck shell=bash
# shellcheck source=integrations/harness.sh
source "$(dirname "$0")/../harness.sh"

# cli NAME ARGUMENT...
cli() {
    redis-cli -s "$work/$1.sock" "${@:2}"
}

# info NAME FIELD
info() {
    cli "$1" info all | tr -d '\r' | sed -n "s/^$2://p"
}

# has NAME FIELD VALUE
has() {
    [[ $(info "$1" "$2") == "$3" ]]
}

# launch NAME PROGRAM ARGUMENT...
launch() {
    mkdir -p "$work/$1"
    start "$1" "$2" --port 0 --bind 127.0.0.1 --unixsocket "$work/$1.sock" --dir "$work/$1" \
        --save '' --enable-debug-command yes --enable-protected-configs yes "${@:3}"
    wait_for "$1 has started" has "$1" loading 0
}

# logged NAME PATTERN: prints how many lines of its log match.
logged() {
    grep -cE "$2" "$work/$1.log" || true
}

# thawed NAME: whether the heap has thawed since the last fork.
thawed() {
    local fork
    fork=$(grep -oP 'heap has thawed after fork \K\d+' "$work/$1.log" | tail -n 1)
    ((${fork:-0} >= $(info "$1" total_forks)))
}

# tool NAME COMPILER_ARGUMENT...: builds tools/NAME.c as $work/NAME.
tool() {
    cc -O2 -g -Wall -Wextra -Werror "$here/tools/$1.c" -o "$work/$1" "${@:2}"
}

# memory_kib NAME: the memory that the server and its children take, with each page counted once. That
# is its anonymous pages, its files in memory, its children's own pages, and all their page tables.
memory_kib() {
    local pid=${pids[$1]} child
    {
        grep -hE '^(RssAnon|VmPTE)' "/proc/$pid/status"
        find "/proc/$pid/fd" -lname '/memfd:*' -exec stat -Lc '%i %b' {} + | sort -u |
            awk '{ print "file", $2 / 2 }' || true
        for child in $(children_of "$pid"); do
            grep -hE '^(Private_Dirty|VmPTE)' "/proc/$child/"{smaps_rollup,status} || true
        done
    } 2>/dev/null | awk '{ sum += $2 } END { printf "%d\n", sum }'
}
