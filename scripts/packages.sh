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

# debian_mirror: the address from which this machine gets its own release of Debian.
debian_mirror() (
    # shellcheck source=/dev/null
    . /etc/os-release
    # shellcheck disable=SC2016 # these are apt's variables
    apt-get indextargets --no-release-info --format '$(REPO_URI)' 'Created-By: Packages' \
        "Release: ${VERSION_CODENAME-}" 'Component: main' | sed -n 1p | grep . ||
        { echo "$0: apt has no source for Debian's ${VERSION_CODENAME-release}" >&2 && exit 1; }
)

# private_apt FOLDER deb|deb-src SUITE: gives apt package lists of its own in FOLDER, with nothing
# installed, and fetches them. Use them with `apt-get -c FOLDER/apt.conf`. The system's stay as they are.
private_apt() {
    local mirror
    mirror=$(debian_mirror) || return
    mkdir -p "$1"/{lists,cache/archives}/partial "$1/none"
    : >"$1/status"
    echo "$2 [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $3 main" >"$1/sources.list"
    cat >"$1/apt.conf" <<END
#clear APT::Update;
#clear APT::Default-Release;
#clear Acquire::IndexTargets::deb::DEP-11;
Dir::Etc { sourcelist "$1/sources.list"; sourceparts "$1/none"; preferences "$1/none/none"; preferencesparts "$1/none"; };
Dir::State { lists "$1/lists"; status "$1/status"; extended_states "$1/extended_states"; };
Dir::Cache "$1/cache" { pkgcache "pkgcache.bin"; srcpkgcache ""; };
Acquire { Languages "none"; Retries "3"; };
APT { Install-Recommends "false"; Sandbox::User "$(id -un)"; };
END
    apt-get -c "$1/apt.conf" -qq --error-on=any update
}
