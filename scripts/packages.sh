# shellcheck shell=bash
# Sourced by the scripts that need Debian packages.

# need_packages NAME...: installs those that are missing. Their services are neither started nor
# enabled: for this one run, the packages' scripts find commands that do nothing in place of the
# service managers.
need_packages() (
    missing=() as_root=()
    for name in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$name" 2>/dev/null) == installed ]] ||
            missing+=("$name")
    done
    ((${#missing[@]})) || exit 0
    ((EUID == 0)) || as_root=(sudo)
    stubs=$(mktemp -d)
    trap 'rm -rf "$stubs"' EXIT
    for name in invoke-rc.d update-rc.d deb-systemd-invoke deb-systemd-helper; do
        ln -s /bin/true "$stubs/$name"
    done
    apt() {
        "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qy -o DPkg::Lock::Timeout=600 \
            -o "DPkg::Path=$stubs:/usr/sbin:/usr/bin:/sbin:/bin" "$@" >>"$stubs/log" 2>&1
    }
    echo "installing ${missing[*]}"
    apt install --no-install-recommends "${missing[@]}" && exit 0
    # The package lists may be missing or stale.
    apt update || true
    apt install --no-install-recommends "${missing[@]}" && exit 0
    tail -n 30 "$stubs/log" >&2
    echo "$0: cannot install ${missing[*]}" >&2
    exit 1
)
