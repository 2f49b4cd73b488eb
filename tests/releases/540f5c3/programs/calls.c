/* Calls, their flags and their futures. */
#include "fixtures.h"

#include <poll.h>
#include <pthread.h>

static void *new_counter(void) { return calloc(1, sizeof(long)); }
TASK(count) { return ++*(long *)store; }
TASK(echo) { return *(long *)arg; }
TASK(where) { return orbit_is_inside(); }

CASE(the_entry_runs_unless_the_call_brings_a_function) {
    orbit *ob = orbit_create("counter", count, new_counter);
    CHECK(run(ob, NULL) == 1 && run(ob, seven) == 7 && run(ob, NULL) == 2);
    CHECK(run(ob, where) == 1 && !orbit_is_inside());
    CHECK(orbit_destroy(ob) == 0 && strcmp(orbit_version(), ORBIT_VERSION) == 0);
}

CASE(a_task_may_return_minus_one) {
    long value = -1;
    orbit *ob = new_orbit(0);
    errno = EIO;
    CHECK(orbit_call(ob, 0, NULL, echo, &value, sizeof value) == -1 && errno == 0);
}

TASK(sum_and_scribble) {
    const size_t size = *(size_t *)arg;
    long sum = 0;
    CHECK((uintptr_t)arg % 64 == 0);
    for (size_t i = sizeof size; i < size; i++) sum += ((char *)arg)[i];
    memset(arg, 9, size);
    return sum;
}
TASK(has_no_argument) { return arg == NULL; }

CASE(the_argument_is_an_aligned_writable_copy) {
    const size_t sizes[] = {8, 9, 512, 513, 70000, ORBIT_MAX_ARGUMENT};
    orbit *ob = new_orbit(0);
    char *bytes = memset(malloc(ORBIT_MAX_ARGUMENT), 1, ORBIT_MAX_ARGUMENT);
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        memcpy(bytes, &sizes[i], sizeof(size_t));
        CHECK(orbit_call(ob, 0, NULL, sum_and_scribble, bytes, sizes[i]) == (long)sizes[i] - 8);
    }
    CHECK(orbit_call(ob, 0, NULL, has_no_argument, bytes, 0) == 1);
    free(bytes);
}

CASE(queued_calls_see_the_state_at_call_time) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(4096, ob);
    long *value = orbit_alloc(area, sizeof *value);
    orbit_future *calls[50];
    const struct gate gate = close_gate(ob);
    for (*value = 0; *value < 50; ++*value) {
        const int flags = *value % 7 ? 0 : ORBIT_FULL_SNAPSHOT;
        calls[*value] = orbit_call_async(ob, flags, 1, &area, read_long, &value, sizeof value);
    }
    open_gate(gate);
    for (long i = 0; i < 50; i++) CHECK(finish(calls[i]) == i);
}

CASE(flags_skip_and_replace_calls) {
    orbit *ob = new_orbit(0);
    long one = 1, two = 2;
    const struct gate gate = close_gate(ob);
    FAILS_NULL(orbit_call_async(ob, ORBIT_SKIP_IF_BUSY, 0, NULL, seven, NULL, 0), ECANCELED);
    FAILS(orbit_call_with(ob, ORBIT_SKIP_IF_BUSY, 0, NULL, seven, NULL, 0), ECANCELED);
    orbit_future *first = orbit_call_async(ob, ORBIT_SKIP_SAME_ARG, 0, NULL, echo, &one, 8);
    FAILS_NULL(orbit_call_async(ob, ORBIT_SKIP_SAME_ARG, 0, NULL, echo, &one, 8), ECANCELED);
    orbit_future *second = orbit_call_async(ob, ORBIT_SKIP_SAME_ARG, 0, NULL, echo, &two, 8);
    orbit_future *last = orbit_call_async(ob, ORBIT_REPLACE_QUEUED, 0, NULL, seven, NULL, 0);
    FAILS(orbit_future_get(first, NULL), ECANCELED);
    FAILS(orbit_future_get(second, NULL), ECANCELED);
    open_gate(gate);
    CHECK(finish(last) == 7);
}

static long global = 1;
TASK(read_global) { return global; }

CASE(globals_are_those_of_creation_unless_a_call_takes_them_along) {
    orbit *ob = new_orbit(0);
    global = 2;
    CHECK(run(ob, read_global) == 1);
    CHECK(orbit_call_with(ob, ORBIT_WITH_GLOBALS, 0, NULL, read_global, NULL, 0) == 2);
}

CASE(a_future_is_pending_until_its_call_ends) {
    orbit *ob = new_orbit(0);
    const struct gate gate = close_gate(ob);
    orbit_future *f = start(ob, seven);
    struct pollfd ready = {.fd = orbit_future_fd(f), .events = POLLIN};
    orbit_update update;
    long result = 0;
    FAILS(orbit_future_wait(f, 0, &result), EAGAIN);
    FAILS(orbit_future_wait(f, 5, &result), EAGAIN);
    FAILS(orbit_pull_wait(f, 0, &update), EAGAIN);
    CHECK(poll(&ready, 1, 0) == 0);
    open_gate(gate);
    CHECK(poll(&ready, 1, -1) == 1 && orbit_future_wait(f, 0, &result) == 0 && result == 7);
    CHECK(orbit_pull_wait(f, 0, &update) == 0 && orbit_future_cancel(f) == 0 && finish(f) == 7);
    CHECK(poll(&ready, 1, 0) == 1 && ready.revents == POLLNVAL);
}

CASE(cancel_stops_queued_and_running_calls) {
    orbit *ob = orbit_create("counter", count, new_counter);
    CHECK(run(ob, NULL) == 1);
    const struct gate gate = close_gate(ob);
    orbit_future *queued = start(ob, NULL), *kept = start(ob, NULL);
    CHECK(orbit_future_cancel(queued) == 0 && orbit_future_cancel(gate.call) == 0);
    FAILS(orbit_future_get(queued, NULL), ECANCELED);
    FAILS(orbit_future_get(gate.call, NULL), ECANCELED);
    CHECK(finish(kept) == 1);
}

CASE(a_freed_future_lets_its_call_go_on) {
    orbit *ob = orbit_create("counter", count, new_counter);
    orbit_future_free(start(ob, NULL));
    CHECK(run(ob, NULL) == 2);
}

static void *wait_for_cancellation(void *ob) {
    FAILS(run(ob, seven), ECANCELED);
    return NULL;
}

CASE(destroy_fails_futures_and_waiting_callers) {
    orbit *ob = new_orbit(0);
    const struct gate gate = close_gate(ob);
    pthread_t caller;
    CHECK(pthread_create(&caller, NULL, wait_for_cancellation, ob) == 0);
    while (stats_of(ob).queued == 0) usleep(100);
    CHECK(orbit_destroy(ob) == 0 && pthread_join(caller, NULL) == 0);
    FAILS(orbit_future_get(gate.call, NULL), ECANCELED);
    orbit_future_free(gate.call);
}

static void *call_often(void *ob) {
    orbit_area *area = orbit_area_create(0, ob);
    long *value = orbit_alloc(area, sizeof *value);
    for (*value = 0; *value < rounds(200); ++*value)
        CHECK(orbit_call(ob, 1, &area, read_long, &value, sizeof value) == *value);
    CHECK(orbit_area_destroy(area) == 0);
    return NULL;
}

CASE(threads_share_an_orbit) {
    orbit *ob = new_orbit(0);
    pthread_t threads[4];
    for (int i = 0; i < 4; i++) CHECK(pthread_create(&threads[i], NULL, call_often, ob) == 0);
    for (int i = 0; i < 4; i++) CHECK(pthread_join(threads[i], NULL) == 0);
    CHECK(stats_of(ob).returned == 4 * (uint64_t)rounds(200));
}
