# What every integration's `test` and `bench` share. Source it from bash:
#
#   source "$(dirname "$0")/../harness.sh"
#   need_packages nginx curl
#   need_liborbit
#   port=$(free_port)
#   start server nginx -c "$work/nginx.conf"
#   wait_for "the server listens" listening "$port"
#   check_equal "the page is served" hello "$(curl -s "http://127.0.0.1:$port/")"
#   finish
#
# It turns on `set -euo pipefail` and owns the EXIT trap. However the script ends, everything that
# `start` started is stopped and $work is removed.
#
#   $root  the workspace    $here  the script's folder    $work  a private temporary folder
#
# ORBIT_LIB_DIR names a folder with a prebuilt liborbit.so, ORBIT_KEEP=1 keeps $work, and
# ORBIT_BENCH_ROUNDS and ORBIT_BENCH_SECONDS set the length of a comparison.
# shellcheck shell=bash
# shellcheck disable=SC2034 # The variables are for the scripts that source this file.

set -euo pipefail
export LC_ALL=C

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d "${TMPDIR:-/tmp}/orbit-$(basename "$here").XXXXXX")
# Servers that drop root must reach their files, but nobody else can list them.
chmod 711 "$work"
passed=0
failed=0
declare -A pids=()

die() {
    printf '%s: %s\n' "$0" "$*" >&2
    exit 1
}

clean_up() {
    local status=$? name log
    trap '' INT TERM HUP PIPE
    set +e
    for name in "${!pids[@]}"; do stop "$name"; done
    if ((status != 0)); then
        for log in "$work"/*.log; do
            [[ -s $log ]] && printf -- '--- %s\n%s\n' "${log##*/}" "$(tail -n 30 "$log")" >&2
        done
    fi
    if [[ ${ORBIT_KEEP:-} ]]; then echo "kept $work" >&2; else rm -rf "$work"; fi
    exit "$status"
}
trap clean_up EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 141' PIPE
trap 'exit 143' TERM

# ---- Packages and builds ----

# shellcheck source=../scripts/packages.sh
source "$root/scripts/packages.sh"

# Builds liborbit, which cargo does once for all integrations. Sets $orbit_lib_dir, and the arrays
# $orbit_cflags and $orbit_libs for the compiler and the linker.
need_liborbit() {
    if [[ ${ORBIT_LIB_DIR:-} ]]; then
        orbit_lib_dir=$(realpath "$ORBIT_LIB_DIR")
    else
        cargo build --quiet --release --manifest-path "$root/Cargo.toml" \
            --target-dir "$root/target" -p liborbit-c || die "cannot build liborbit"
        orbit_lib_dir=$root/target/release
    fi
    [[ -e $orbit_lib_dir/liborbit.so ]] || die "there is no liborbit.so in $orbit_lib_dir"
    orbit_cflags=(-O2 -g -Wall -Wextra -Werror "-I$root/liborbit/include")
    orbit_libs=("-L$orbit_lib_dir" -lorbit "-Wl,-rpath,$orbit_lib_dir")
}

# lines_of_code FILE...: counts the lines of C or C++ that are neither blank nor comment.
lines_of_code() {
    cat "$@" | cc -x c -w -fpreprocessed -dD -E -P - | grep -c '[^[:space:]]'
}

# ---- Servers ----

# Prints a TCP port that nothing uses and that this script has not been given before. It lies below
# the ports that the kernel gives to clients.
free_port() {
    local port
    while :; do
        port=$((10000 + SRANDOM % 20000))
        grep -qs "$(printf ':%04X ' "$port")" /proc/net/tcp{,6} "$work/ports" || break
    done
    printf ':%04X \n' "$port" >>"$work/ports"
    echo "$port"
}

# listening PORT
listening() {
    grep -qsE "$(printf ':%04X' "$1") 0+:0000 0A " /proc/net/tcp{,6}
}

# start NAME COMMAND...: runs a program that stays in the foreground, in a process group of its own.
# Its output goes to $work/NAME.log and its process id to ${pids[NAME]}.
start() {
    local name=$1
    shift
    [[ ! ${pids[$name]:-} ]] || die "$name is already started"
    setsid "$@" </dev/null >>"$work/$name.log" 2>&1 &
    pids[$name]=$!
}

# running NAME
running() {
    [[ ${pids[$1]:-} ]] && kill -0 "${pids[$1]}" 2>/dev/null
}

# stop NAME [SIGNAL]: signals the program, gives it ten seconds, then kills what is left of its group.
stop() {
    local pid=${pids[$1]:-} tick
    [[ $pid ]] || return 0
    {
        kill -s "${2:-TERM}" "$pid" || true
        for ((tick = 0; tick < 200; tick++)); do
            running "$1" || break
            sleep 0.05
        done
        kill -s KILL -- "-$pid" || true
        wait "$pid" || true
    } 2>/dev/null
    unset "pids[$1]"
}

# children_of PID: prints the ids of its child processes, sorted, on one line.
children_of() {
    { grep -slx "PPid:.$1" /proc/[0-9]*/status || true; } | cut -d/ -f3 | sort -n | xargs
}

# eventually COMMAND...: succeeds as soon as the command does, or fails after $patience seconds.
eventually() {
    local deadline=$((SECONDS + ${patience:-30}))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || return 1
        sleep 0.05
    done
}

# wait_for WHAT COMMAND...: the same for a precondition, so a failure ends the script.
wait_for() {
    eventually "${@:2}" || die "gave up waiting until $1"
}

# ---- Assertions: a failed one is counted, and the script goes on ----

pass() {
    passed=$((passed + 1))
    printf 'ok    %s\n' "$1"
}

# fail RULE DETAIL...
fail() {
    failed=$((failed + 1))
    printf 'FAIL  %s\n' "$1"
    (($# < 2)) || printf '      %s\n' "${@:2}"
}

# check RULE COMMAND...
check() {
    if "${@:2}"; then pass "$1"; else fail "$1" "failed: ${*:2}"; fi
}

# check_not RULE COMMAND...
check_not() {
    if "${@:2}"; then fail "$1" "succeeded: ${*:2}"; else pass "$1"; fi
}

# check_equal RULE EXPECTED ACTUAL
check_equal() {
    if [[ $3 == "$2" ]]; then pass "$1"; else fail "$1" "expected: $2" "     got: $3"; fi
}

# check_match RULE EXTENDED_REGEX TEXT
check_match() {
    if [[ $3 =~ $2 ]]; then pass "$1"; else fail "$1" "expected: /$2/" "     got: $3"; fi
}

# The last line of a `test`. It fails if a check did, or if there was none.
finish() {
    echo "$passed passed, $failed failed"
    exit $((failed > 0 || passed == 0))
}

# ---- Benchmarks ----

# Many short rounds cancel a machine's changes of speed better than a few long ones.
bench_rounds=${ORBIT_BENCH_ROUNDS:-120}
bench_seconds=${ORBIT_BENCH_SECONDS:-0.25}
[[ $bench_rounds =~ ^[1-9][0-9]*$ ]] || die "ORBIT_BENCH_ROUNDS must be a whole number from 1 on"
[[ $bench_seconds =~ ^[0-9]*\.?[0-9]+$ && $bench_seconds == *[1-9]* ]] ||
    die "ORBIT_BENCH_SECONDS must be a number above 0"

# Keeps this script and all that it starts on one core, or on those in ORBIT_BENCH_CPUS. An orbit then
# has no idle core to hide on, and wake-ups between cores, which vary most, stay out of the figures.
share_one_core() {
    local last
    last=$(taskset -cp $$ | grep -oE '[0-9]+$')
    taskset -cp "${ORBIT_BENCH_CPUS:-$last}" $$ >/dev/null || die "cannot use ORBIT_BENCH_CPUS"
}

# calculate AWK_EXPRESSION
calculate() {
    awk "BEGIN { printf \"%.10g\n\", ($1) }"
}

# quantile FRACTION: of the numbers on standard input.
quantile() {
    sort -g | awk -v q="$1" '{ v[NR - 1] = $1 }
        END { at = q * (NR - 1); low = int(at); print v[low] + (at - low) * (v[low + 1] - v[low]) }'
}

# median_within FORMAT FILE: prints the median of its numbers, and that median's 95% confidence
# interval, which follows from their ranks alone.
median_within() {
    local reach
    reach=$(awk 'END { reach = 0.98 / sqrt(NR); print (reach < 0.5 ? reach : 0.5) }' "$2")
    # shellcheck disable=SC2059 # The format is the caller's.
    printf "$1 ($1 to $1)" "$(quantile 0.5 <"$2")" \
        "$(quantile "$(calculate "0.5 - $reach")" <"$2")" \
        "$(quantile "$(calculate "0.5 + $reach")" <"$2")"
}

# compare TITLE COMMAND...: runs `COMMAND... inline` and `COMMAND... orbit` once to warm up, and then
# $bench_rounds times in alternating order. Each run loads its server for about $bench_seconds and
# prints only its operations a second. The overhead is the median over the rounds, so that a drift in
# the machine's speed cancels out. Sets $inline_rate and $orbit_rate to the median rates, and
# $orbit_seconds to the length of all the orbit's runs.
compare() {
    local title=$1 round side order began micros=0 rounds=$work/rounds
    local -A rate
    shift
    : >"$rounds"
    for ((round = 0; round <= bench_rounds; round++)); do
        if ((round % 2)); then order=(inline orbit); else order=(orbit inline); fi
        for side in "${order[@]}"; do
            began=${EPOCHREALTIME/./}
            "$@" "$side" >"$work/rate"
            [[ $side == inline ]] || micros=$((micros + ${EPOCHREALTIME/./} - began))
            rate[$side]=$(<"$work/rate")
            [[ ${rate[$side]} =~ ^[0-9.]*[1-9][0-9.]*$ ]] ||
                die "the $side run printed '${rate[$side]}', not a rate"
        done
        ((round == 0)) || echo "${rate[inline]} ${rate[orbit]}" >>"$rounds"
    done
    orbit_seconds=$(calculate "$micros / 1e6")
    inline_rate=$(cut -d' ' -f1 "$rounds" | quantile 0.5)
    orbit_rate=$(cut -d' ' -f2 "$rounds" | quantile 0.5)
    awk '{ print 100 * (1 - $2 / $1) }' "$rounds" >"$work/overheads"
    echo "$title"
    figure inline "$(printf '%.0f/s' "$inline_rate")"
    figure "in an orbit" "$(printf '%.0f/s' "$orbit_rate")"
    figure overhead "$(median_within %.1f%% "$work/overheads") over $bench_rounds rounds"
}

# figure NAME VALUE: one more line under a comparison, for the call rate, snapshot size and the like.
figure() {
    printf '  %-14s %s\n' "$1" "$2"
}

# call_rate CALLS [SECONDS]: the line for so many calls, during the orbit's runs by default.
call_rate() {
    figure "call rate" "$(printf '%.1f/s' "$(calculate "$1 / ${2:-$orbit_seconds}")")"
}

# briefly COMMAND...: interrupts a load generator after $bench_seconds, at which it reports.
briefly() {
    timeout --foreground --signal INT "$bench_seconds" "$@" || (($? == 124))
}

# wrk_rate WRK_ARGUMENT...: one run of wrk with four clients, in which no request may fail.
wrk_rate() {
    local report
    report=$(briefly wrk -t 1 -c 4 -d 1h "$@")
    [[ $report != *Non-2xx* && $report != *"Socket errors"* ]] || die "requests failed: $report"
    awk '$1 == "Requests/sec:" { print $2 }' <<<"$report"
}
