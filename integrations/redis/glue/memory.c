/* Gives back the memory that Redis has freed, and answers what it asks of jemalloc. */
#define _GNU_SOURCE
#include "glue.h"

#include <dlfcn.h>
#include <errno.h>
#include <inttypes.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#define PAUSE_US 100000
/* Freed memory is returned once there is this much. */
#define TRIM_FROM (8 << 20)

OPTIONAL size_t zmalloc_used_memory(void);

static _Atomic uint64_t forks, last_thaw;

static void count_fork(void) { forks++; }

uint64_t memory_take_thaw(void) { return atomic_exchange(&last_thaw, 0); }

/* This has a thread of its own, since trimming and the heap's figures may wait for a thaw. */
static void *watch(void *area) {
    size_t peak = 0;
    for (uint64_t reported = 0;; usleep(PAUSE_US)) {
        uint64_t count = forks;
        size_t used = zmalloc_used_memory();
        if (used > peak) peak = used;
        orbit_area_stats heap;
        if ((count == reported && peak - used < TRIM_FROM) ||
            orbit_area_get_stats(area, &heap, sizeof heap) != 0 ||
            heap.frozen == ORBIT_FROZEN_IN_USE || heap.frozen == ORBIT_FROZEN_THAWING)
            continue;
        bool has_thawed = count != reported && heap.frozen == ORBIT_NOT_FROZEN;
        if (has_thawed) {
            last_thaw = heap.longest_hold_ns / 1000;
            say(NOTICE,
                "The heap has thawed after fork %" PRIu64 "; the longest step took %" PRIu64 " us",
                count, heap.longest_hold_ns / 1000);
            reported = count;
        }
        if (has_thawed || peak - used >= TRIM_FROM) {
            malloc_trim(0);
            peak = used;
        }
    }
    return NULL;
}

void memory_start(void) {
    pthread_t thread;
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int failure = pthread_create(&thread, NULL, watch, orbit_heap());
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (failure || (failure = pthread_atfork(NULL, count_fork, NULL)))
        refuse_to_start(strerror(failure));
    pthread_setname_np(thread, "heap_watcher");
}

static bool is_among(const char *name, const char *const names[]) {
    while (*names && strcmp(name, *names) != 0) names++;
    return *names;
}

/* Redis is linked with jemalloc, which no longer serves it. Without these totals it derives its
 * figures as it does for any other allocator. Other questions must have an answer, and get
 * jemalloc's.
 */
INTERPOSED int mallctl(const char *name, void *old, size_t *old_size, void *new, size_t new_size) {
    static const char *const refused[] = {"stats.resident", "stats.active", "stats.allocated",
                                          "background_thread", NULL};
    static __typeof__(mallctl) *_Atomic jemalloc;
    if (!jemalloc) jemalloc = (__typeof__(mallctl) *)dlsym(RTLD_NEXT, "mallctl");
    if (!jemalloc || is_among(name, refused)) return ENOENT;
    if (strncmp(name, "arena.", 6) == 0 && strstr(name, ".purge")) malloc_trim(0);
    return jemalloc(name, old, old_size, new, new_size);
}

INTERPOSED void malloc_stats_print(void (*print)(void *, const char *), void *to, const char *how) {
    (void)how;
    if (print) print(to, "The heap is an Orbit area under mimalloc, which keeps no statistics.\n");
}
