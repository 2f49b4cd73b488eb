# Builds the plugin and runs MariaDB with it, for `test` and `bench`.
# shellcheck shell=bash
# shellcheck source=integrations/harness.sh
source "$(dirname "$0")/../harness.sh"
PATH=$PATH:/usr/sbin
umask 022

need_packages mariadb-server-core mariadb-client-core libmariadbd-dev g++ make
need_liborbit

# build NAME [MAKE_ARGUMENT...]: a plugin in $work/NAME.
build() { make -s -j2 -C "$here" OUT="$work/$1" ORBIT_LIB_DIR="$orbit_lib_dir" "${@:2}"; }

# sql SERVER ARGUMENT...
sql() { mariadb --no-defaults -S "$work/$1/data/socket" -u root -BN "${@:2}"; }

# serve NAME [OPTION...]: a server that drops root, with the plugin in $work/NAME. Its only door is a
# socket in a private folder, so it needs no accounts.
serve() {
    local name=$1 dir=$work/$1 user=()
    mkdir -m 700 "$dir/data"
    if ((EUID == 0)); then
        user=(--user=nobody)
        chown nobody "$dir/data"
    fi
    start "$name" env LD_PRELOAD="$dir/keep_kvm.so" mariadbd --no-defaults "${user[@]}" \
        --datadir="$dir/data" --tmpdir="$dir/data" --socket="$dir/data/socket" --skip-networking \
        --skip-grant-tables --innodb-log-file-size=32M --innodb-flush-log-at-trx-commit=2 \
        --plugin-dir="$dir" --plugin-load-add=orbit_deadlock --orbit-deadlock=FORCE \
        --innodb-deadlock-detect=OFF "${@:2}"
    wait_for "$name answers" sql "$name" -e 'CREATE DATABASE sbtest'
}

# status_of SERVER VARIABLE
status_of() { sql "$1" -e "SHOW GLOBAL STATUS LIKE '$2'" | cut -f2; }
