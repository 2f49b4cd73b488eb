# Builds programs with and without the orbit, for `test` and `bench`.
# shellcheck shell=bash
# shellcheck source=integrations/harness.sh
source "$(dirname "$0")/../harness.sh"

need_packages libleveldb-dev libsnappy-dev g++ make dpkg-dev
need_liborbit
bin=$root/target/integrations/leveldb

# build PROGRAM...: links them in $bin again, since liborbit may have moved.
build() {
    rm -f "${@/#/$bin/}"
    make -s -j2 -C "$here" ORBIT_LIB_DIR="$orbit_lib_dir" "${@/#/$bin/}"
}
