# Builds the VMOD and runs Varnish with it in front of nginx, for `test` and `bench`.
# shellcheck shell=bash
# shellcheck source=integrations/harness.sh
source "$(dirname "$0")/../harness.sh"
PATH=$PATH:/usr/sbin
umask 022

need_packages varnish libvarnishapi-dev nginx make curl wrk
need_liborbit
declare -A ports=([origin]=$(free_port))
# Varnish's compiler runs without root, and may not be able to reach the build.
cp "$orbit_lib_dir/liborbit.so" "$work"

cat >"$work/nginx.conf" <<END
daemon off;
pid $work/nginx.pid;
error_log stderr;
events {}
http {
    access_log off;
    $(printf "%s_temp_path $work/unused;\n" client_body proxy fastcgi uwsgi scgi)
    server { listen 127.0.0.1:${ports[origin]}; return 200 $(printf %01024d 0); }
}
END
start origin nginx -c "$work/nginx.conf"
wait_for "nginx listens" listening "${ports[origin]}"

# vcl STATEMENT: a configuration with that in vcl_init. /slow holds its thread for a while.
vcl() {
    cat <<END
vcl 4.1;
import orbit_pool;
import vtc;
backend origin { .host = "127.0.0.1"; .port = "${ports[origin]}"; }
sub vcl_init { $1 }
sub vcl_recv {
    if (req.url == "/stats") { return (synth(200)); }
    if (req.url == "/slow") { vtc.sleep(100ms); }
}
sub vcl_synth {
    $(for stat in size calls failures snapshot_bytes; do
        echo "set resp.http.$stat = orbit_pool.stat($stat);"
    done)
}
END
}

# serve NAME STATEMENT [MAKE_VARIABLE...]: two pools, on ${ports[NAME]}, with a VMOD of its own.
serve() {
    local name=$1 dir=$work/$1
    make -s -C "$here" OUT="$dir" ORBIT_LIB_DIR="$work" "${@:3}"
    vcl "$2" >"$dir/main.vcl"
    ports[$name]=$(free_port)
    start "$name" env LD_PRELOAD="$dir/keep_kvm.so" varnishd -F -n "$dir/state" -f "$dir/main.vcl" \
        -a "127.0.0.1:${ports[$name]}" -T "127.0.0.1:$(free_port)" -s malloc,16m -l 2m \
        -p vmod_path="$dir:/usr/lib/x86_64-linux-gnu/varnish/vmods" -p auto_restart=off \
        -p syslog_cli_traffic=off -p thread_pools=2 -p thread_pool_min=10 -p thread_pool_max=200 \
        -p thread_pool_destroy_delay=0.01
    wait_for "$name serves" curl -fs --noproxy '*' -m 5 "http://127.0.0.1:${ports[$name]}/page"
}

# stat_of SERVER NAME: one of the VMOD's figures.
stat_of() {
    curl -s --noproxy '*' -m 30 -o /dev/null -w "%header{$2}" "http://127.0.0.1:${ports[$1]}/stats"
}
