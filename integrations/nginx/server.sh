# Builds the module and runs nginx with it, for `test` and `bench`.
# shellcheck shell=bash
# shellcheck source=integrations/harness.sh
source "$(dirname "$0")/../harness.sh"
PATH=$PATH:/usr/sbin

need_packages nginx nginx-dev make curl
need_liborbit
declare -A ports=()

# serve NAME [MAKE_VARIABLE...]: one worker, which drops root, on ${ports[NAME]} with its files in
# $work/NAME. Each server builds a module of its own. It speaks HTTP/2 on ${ports[NAME-h2]}.
serve() {
    local name=$1 dir=$work/$1 user=
    make -s -C "$here" OUT="$dir" ORBIT_LIB_DIR="$orbit_lib_dir" "${@:2}"
    mkdir -p "$dir"/www/{dav,deep} "$dir/temp"
    head -c 1024 /dev/zero | tr '\0' x >"$dir/www/page"
    chmod -R a+rX "$dir"
    if ((EUID == 0)); then
        user="user nobody nogroup;"
        chown -R nobody "$dir/www" "$dir/temp"
    fi
    ports[$name]=$(free_port)
    ports[$name-h2]=$(free_port)
    cat >"$dir/nginx.conf" <<END
load_module $dir/ngx_http_orbit_dav_module.so;
$user
daemon off;
pid $dir/pid;
error_log stderr notice;
events {}
http {
    access_log off;
    keepalive_requests 1000000;
    client_max_body_size 16m;
    client_body_temp_path $dir/temp;
    $(printf "%s_temp_path $dir/unused;\n" proxy fastcgi uwsgi scgi)
    server {
        listen 127.0.0.1:${ports[$name]};
        listen 127.0.0.1:${ports[$name-h2]} http2;
        root $dir/www;
        location /dav/ { orbit_dav_put on; }
        location /deep/ {
            orbit_dav_put on;
            orbit_dav_create_parents on;
            orbit_dav_access group:r all:r;
        }
    }
}
END
    start "$name" nginx -c "$dir/nginx.conf"
    wait_for "$name serves" curl -fs --noproxy '*' "http://127.0.0.1:${ports[$name]}/page"
}
