/* A preload for servers that drop root before they load any module. It opens KVM just before
 * setuid, when a forked worker has already closed the descriptors that it inherited. A server whose
 * user may open /dev/kvm does not need it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <orbit.h>
#include <stdio.h>
#include <unistd.h>

int setuid(uid_t user) {
    int (*next)(uid_t) = (int (*)(uid_t))dlsym(RTLD_NEXT, "setuid");
    if (!next) return errno = ENOSYS, -1;
    if (user != 0 && geteuid() == 0 && orbit_prepare() != 0)
        fprintf(stderr, "keep_kvm: %s\n", orbit_last_error());
    return next(user);
}
