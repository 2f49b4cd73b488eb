# Sourced, after the harness, by the scripts that need the source of the system's Redis.
# shellcheck shell=bash
# shellcheck disable=SC2154 # The harness sets $root and $work.

# need_source: sets $redis_source to ORBIT_REDIS_SOURCE, or else to the source of the very package that is
# installed. That is fetched once, with package lists that leave the system's alone.
need_source() {
    local version keyring=/usr/share/keyrings/debian-archive-keyring.gpg
    version=$(dpkg-query -W -f '${source:Version}' redis-server)
    redis_source=${ORBIT_REDIS_SOURCE:-$root/target/redis/source-${version//[^[:alnum:].]/-}}
    if [[ ! ${ORBIT_REDIS_SOURCE:-} && ! -d $redis_source ]]; then
        need_packages dpkg-dev
        local apt=(apt-get -qy -o "Dir::Etc::sourcelist=$work/sources.list" -o Dir::Etc::sourceparts=-
            -o "Dir::State::lists=$work/lists" -o "Dir::Cache=$work/cache" -o Acquire::Retries=3)
        apt-cache madison redis-server | awk -v keyring=$keyring '{
            sub("/", " ", $6); print "deb-src [signed-by=" keyring "]", $5, $6 }' |
            sort -u >"$work/sources.list"
        mkdir -p "$work/lists/partial" "$work/cache" "$root/target/redis"
        echo "fetching the source of Redis $version" >&2
        (cd "$work" && "${apt[@]}" update && "${apt[@]}" source "redis=$version") >"$work/apt.log" 2>&1 ||
            die "cannot fetch the source of redis $version: run \`apt-get update\` and upgrade" \
                "redis-server, or set ORBIT_REDIS_SOURCE"
        mv -T "$work"/redis-*/ "$redis_source.$$"
        mv -T "$redis_source.$$" "$redis_source" 2>/dev/null || rm -r "$redis_source.$$"
    fi
    [[ -e $redis_source/src/server.h ]] || die "$redis_source is not Redis's source: it has no src/server.h"
}
