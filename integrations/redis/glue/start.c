/* Starts the orbits with the server, and gives the other parts their turn in its event loop. */

#include "glue.h"

#include <dlfcn.h>
#include <link.h>
#include <sched.h>
#include <sys/epoll.h>

static int event_loop = -1;

size_t symbol_size(void *address) {
    Dl_info info;
    ElfW(Sym) *symbol = NULL;
    dladdr1(address, &info, (void **)&symbol, RTLD_DL_SYMENT);
    return symbol ? symbol->st_size : 0;
}

/* The glue knows the layout of one build's structs. Until that is checked it cannot even log. */
__attribute__((constructor)) static void check_build(void) {
    crc64_init(); /* The id is a checksum. */
    if (strcmp(redisBuildIdString(), TESTED_BUILD) == 0 && symbol_size(&server) == sizeof server)
        return;
    fputs("The Orbit glue was built for another redis-server: start it with `serve`.\n", stderr);
    _exit(1);
}

void refuse_to_start(const char *reason) {
    serverLog(LL_WARNING, "Cannot start with Orbit: %s", reason);
    exit(1);
}

/* On the orbit's thread, so the server does not wait while the backtrace is read. */
static void log_crash(enum orbit_event event, void *name) {
    if (event != ORBIT_EVENT_CRASHED || errno == ECANCELED) return;
    sds text = sdscatfmt(sdsempty(), "The %s orbit failed: %s", name, orbit_last_error());
    serverLogRaw(LL_WARNING, text);
    sdsfree(text);
}

orbit *create_orbit(orbit_options options) {
    options.on_event = log_crash;
    options.event_context = (void *)options.name;
    orbit *created = orbit_create_from(&options, sizeof options);
    if (!created) refuse_to_start(orbit_last_error());
    return created;
}

/* After a crash Redis would write patterns over all private memory, and so over a running save's.
 */
static void forbid_memory_test(void) { server.memcheck_enabled = 0; }

/* Redis makes its event loop after it has read its configuration and become a daemon, and before it
 * has threads or data. */
INTERPOSED int epoll_create(int size) {
    UNUSED(size);
    int fd = epoll_create1(0);
    if (fd < 0 || event_loop >= 0) return fd;
    event_loop = fd;
    forbid_memory_test();

    /* Orbit's threads inherit the processors that are meant for saving. */
    cpu_set_t own;
    bool known = sched_getaffinity(0, sizeof own, &own) == 0;
    if (known) redisSetCpuAffinity(server.bgsave_cpulist);
    save_start();
    slowlog_start();
    if (known) sched_setaffinity(0, sizeof own, &own);
    serverLog(LL_NOTICE, "Background saves and the slow log run in orbits");
    return fd;
}

INTERPOSED int epoll_wait(int fd, struct epoll_event *events, int count, int timeout) {
    static int last_cron;
    if (fd == event_loop) {
        forbid_memory_test();
        if (last_cron != server.cronloops) {
            last_cron = server.cronloops;
            slowlog_tick();
            memory_tick();
        }
        timeout = memory_thaw(timeout);
    }
    return epoll_pwait(fd, events, count, timeout, NULL);
}
