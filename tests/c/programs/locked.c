/* Hosts that lock their memory. Past `ulimit -l` the kernel refuses, which must do no harm either.
 */
#include "fixtures.h"

#include <pthread.h>
#include <sys/mman.h>

static long *value;
static size_t size;

static void lock_all(void) { CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0 || errno == ENOMEM); }
static void lock_area(void) { CHECK(mlock(value, size) == 0 || errno == ENOMEM); }
static void lock_briefly(void) { lock_all(), CHECK(munlockall() == 0); }

TASK(take_long) {
    long *place = *(long **)arg, seen = *place;
    *place = -2;
    return seen;
}

/* Locks before each third call from the one numbered `first` on, in a small area and a large one.
 */
static void calls_stay_exact(void (*lock)(void), long first) {
    orbit *ob = new_orbit(0);
    for (size = 4096; size <= 4 << 20; size *= 1024) {
        orbit_area *area = orbit_area_create(8 << 20, 0);
        value = memset(orbit_alloc(area, size), 1, size);
        for (long i = 0; i < 12; i++) {
            if (i >= first && (i - first) % 3 == 0) lock();
            *value = i;
            CHECK(orbit_call(ob, 1, &area, i < 8 ? read_long : take_long, &value, 8) == i);
            CHECK(*value == i && (i % 4 != 2 || orbit_area_settle(area) >= 0));
        }
    }
}

CASE(calls_are_exact_after_an_early_mlockall) { calls_stay_exact(lock_all, 0); }
CASE(calls_are_exact_after_a_late_mlockall) { calls_stay_exact(lock_all, 1); }
CASE(calls_are_exact_after_mlockall_and_munlockall) { calls_stay_exact(lock_briefly, 1); }
CASE(calls_are_exact_after_mlock_of_the_area) { calls_stay_exact(lock_area, 1); }

static void *lock_again_and_again(void *done) {
    while (!__atomic_load_n((bool *)done, __ATOMIC_RELAXED)) lock_briefly(), usleep(500);
    return NULL;
}

CASE(calls_are_exact_while_another_thread_locks) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(8 << 20, 0);
    value = memset(orbit_alloc(area, 4 << 20), 1, 4 << 20);
    CHECK(orbit_call(ob, 1, &area, read_long, &value, 8) == *value);
    bool done = false;
    pthread_t locker;
    CHECK(pthread_create(&locker, NULL, lock_again_and_again, &done) == 0);
    for (*value = 0; *value < rounds(200); ++*value)
        CHECK(orbit_call(ob, 1, &area, read_long, &value, 8) == *value);
    __atomic_store_n(&done, true, __ATOMIC_RELAXED);
    CHECK(pthread_join(locker, NULL) == 0);
}

static long global;
TASK(bump_global) { return ++global; }

CASE(globals_are_exact_after_a_late_mlockall) {
    orbit *ob = new_orbit(0);
    CHECK(run(ob, bump_global) == 1);
    lock_all();
    CHECK(run(ob, bump_global) == 2 && run(ob, write_to_null) == -1 && run(ob, bump_global) == 1);
    lock_all();
    global = 10;
    CHECK(orbit_call_with(ob, ORBIT_WITH_GLOBALS, 0, NULL, bump_global, NULL, 0) == 11);
}
