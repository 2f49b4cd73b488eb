/* Checks that the server is the build whose headers we have, and uses what those tell. */

#include "redis.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/epoll.h>

static size_t symbol_size(void *address) {
    Dl_info info;
    ElfW(Sym) *symbol = NULL;
    dladdr1(address, &info, (void **)&symbol, RTLD_DL_SYMENT);
    return symbol ? symbol->st_size : 0;
}

__attribute__((constructor)) static void check_build(void) {
    crc64_init(); /* The id is a checksum. */
    if (strcmp(redisBuildIdString(), TESTED_BUILD) == 0 && symbol_size(&server) == sizeof server)
        return;
    fputs("The Orbit glue was built for another redis-server: start it with `serve`.\n", stderr);
    _exit(1);
}

void move_to_saving_cpus(void) { redisSetCpuAffinity(server.bgsave_cpulist); }

/* Calls inside redis-server cannot be interposed, so this is where the glue gets its turn. */
INTERPOSED int epoll_wait(int fd, struct epoll_event *events, int count, int timeout) {
    static int last_cron;
    if (pthread_equal(pthread_self(), server.main_thread_id) && last_cron != server.cronloops) {
        last_cron = server.cronloops;
        slowlog_tick();
        mstime_t longest_step = memory_take_thaw() / 1000;
        latencyAddSampleIfNeeded("orbit-thaw", longest_step);
    }
    return epoll_pwait(fd, events, count, timeout, NULL);
}
