/* Gives memory back: what a save cost, and what Redis has freed. */

#include "glue.h"

#include <malloc.h>

/* The pause between two steps of a thaw, in which the server has the heap to itself. */
#define THAW_PAUSE_MS 2
/* Freed memory is returned once there is this much. */
#define TRIM_FROM (8 << 20)

/* With no hold on writers the heap does not thaw by itself, and the event loop must take the steps.
 */
static bool frozen, needs_steps;
static monotime next_step, longest_step;
/* The most memory in use since the last trim. */
static size_t peak;

void memory_frozen(void) { frozen = true, needs_steps = false; }

/* Whether the main thread, which asks from its event loop, is the only one that can write the heap.
 *
 * - A bio thread writes it only while a job counts as pending, and only this thread adds jobs.
 * - The I/O threads work only while this thread waits for them, which it is not doing.
 * - jemalloc has no threads, and none of the heap.
 */
static bool is_quiet(void) {
    for (int type = 0; type < BIO_NUM_OPS; type++)
        if (bioPendingJobsOfType(type) != 0) return false;
    return true;
}

static void trim(void *arguments[]) {
    UNUSED(arguments);
    malloc_trim(0);
}

static void trim_in_background(void) {
    peak = zmalloc_used_memory();
    bioCreateLazyFreeJob(trim, 0);
}

static void report_thaw(void) {
    serverLog(LL_NOTICE, "The heap has thawed; the longest step took %" PRIu64 " us", longest_step);
    frozen = needs_steps = false;
    longest_step = 0;
    trim_in_background();
}

static void follow_thaw(void) {
    orbit_area_stats heap;
    if (!frozen || needs_steps || hasActiveChildProcess() ||
        orbit_area_get_stats(orbit_heap(), &heap, sizeof heap) != 0)
        return;
    if (heap.frozen == ORBIT_NOT_FROZEN) {
        longest_step = heap.longest_hold_ns / 1000;
        latencyAddSampleIfNeeded("orbit-thaw", (mstime_t)longest_step / 1000);
        report_thaw();
    } else {
        needs_steps = heap.frozen != ORBIT_FROZEN_THAWING && heap.frozen != ORBIT_FROZEN_IN_USE;
    }
}

int memory_thaw(int timeout) {
    /* A module may have threads that we know nothing of, and they can outlive it. */
    static bool had_module;
    had_module |= moduleCount() != 0;
    if (!needs_steps || had_module || hasActiveChildProcess()) return timeout;
    monotime start = getMonotonicUs();
    if (start >= next_step) {
        frozen = !is_quiet() || orbit_heap_thaw() != 1;
        monotime took = elapsedUs(start);
        next_step = start + took + THAW_PAUSE_MS * 1000;
        if (took > longest_step) longest_step = took;
        latencyAddSampleIfNeeded("orbit-thaw", (mstime_t)took / 1000);
    }
    if (frozen) return timeout >= 0 && timeout < THAW_PAUSE_MS ? timeout : THAW_PAUSE_MS;
    report_thaw();
    return timeout;
}

void memory_tick(void) {
    follow_thaw();
    size_t used = zmalloc_used_memory();
    if (used > peak) peak = used;
    if (peak - used >= TRIM_FROM && !hasActiveChildProcess() &&
        bioPendingJobsOfType(BIO_LAZY_FREE) == 0)
        trim_in_background();
}

/* Redis is linked with jemalloc, which no longer serves it. Purging is all that carries over. With
 * no answer to the rest, Redis derives its figures as it does for any other allocator. */
INTERPOSED int mallctl(const char *name, void *old, size_t *old_size, void *new, size_t new_size) {
    UNUSED(new);
    UNUSED(new_size);
    if (strcmp(name, "arenas.narenas") == 0 && old && *old_size == sizeof(unsigned))
        *(unsigned *)old = 0;
    else if (strcmp(name, "arena.0.purge") == 0)
        malloc_trim(0);
    else
        return ENOENT;
    return 0;
}

INTERPOSED void malloc_stats_print(void (*print)(void *, const char *), void *to, const char *how) {
    UNUSED(how);
    if (print) print(to, "The heap is an Orbit area under mimalloc, which keeps no statistics.\n");
}
