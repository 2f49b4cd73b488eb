# Builds the modules and runs Apache with them, for `test` and `bench`.
# shellcheck shell=bash
# shellcheck source=integrations/harness.sh
source "$(dirname "$0")/../harness.sh"
PATH=$PATH:/usr/sbin

need_packages apache2-bin apache2-dev make curl
need_liborbit
declare -A ports=()

# build NAME [MAKE_ARGUMENT...]: into $work/NAME.
build() {
    make -s -j2 -C "$here" OUT="$work/$1" ORBIT_LIB_DIR="$orbit_lib_dir" "${@:2}"
    chmod -R a+rX "$work/$1"
}

# stock_modules NAME...
stock_modules() {
    local name
    for name; do echo "LoadModule ${name}_module /usr/lib/apache2/modules/mod_$name.so"; done
}

# balancer_modules BUILD
balancer_modules() {
    stock_modules proxy proxy_http proxy_balancer slotmem_shm
    echo "LoadModule lbmethod_orbit_module $work/$1/mod_lbmethod_orbit.so"
}

# configure NAME: writes $work/NAME.conf for one child of the $mpm MPM, with standard input at its end.
configure() {
    local name=$1
    ports[$name]=$(free_port)
    mkdir -p "$work/$name.run" "$work/www"
    head -c 1024 /dev/zero | tr '\0' x >"$work/www/page"
    chmod -R a+rX "$work/www" "$work/$name.run"
    {
        stock_modules "mpm_${mpm:-event}" authz_core
        ((EUID != 0)) || printf 'User nobody\nGroup nogroup\n'
        [[ ${mpm:-} == prefork ]] && echo MaxRequestWorkers 1 || echo MaxRequestWorkers 25
        cat - <<END
ServerName localhost
Listen 127.0.0.1:${ports[$name]}
DefaultRuntimeDir $work/$name.run
PidFile $work/$name.run/pid
ErrorLog $work/$name.log
DocumentRoot $work/www
StartServers 1
ServerLimit 1
MaxKeepAliveRequests 0
END
        cat
    } >"$work/$name.conf"
}

# serve NAME [PRELOAD]: configures it from standard input, and starts it on ${ports[NAME]}.
serve() {
    configure "$1"
    start "$1" env LD_PRELOAD="${2:-}" apache2 -f "$work/$1.conf" -DFOREGROUND
    wait_for "$1 serves" curl -fs -m 5 --noproxy '*' "http://127.0.0.1:${ports[$1]}/page"
}

# A second Apache, whose members /a to /d answer /who with their letter. Sets $backend.
serve_backend() {
    local letter
    for letter in a b c d; do
        mkdir -p "$work/www/$letter"
        echo "$letter" >"$work/www/$letter/who"
        ln -s ../page "$work/www/$letter/page"
    done
    serve backend </dev/null
    # shellcheck disable=SC2034 # for the scripts that source this file
    backend=http://127.0.0.1:${ports[backend]}
}

# balancer NAME MEMBER...: the configuration that serves /NAME/ from these members.
balancer() {
    echo "<Proxy balancer://$1>"
    printf 'BalancerMember %s\n' "${@:2}"
    printf 'ProxySet lbmethod=%s\n</Proxy>\n' "${method:-orbit}"
    echo "ProxyPass /$1/ balancer://$1/"
}
