/* Orbits, tasks and gates that many cases need. */
#ifndef FIXTURES_H
#define FIXTURES_H

#include "check.h"

UNUSED static orbit *new_orbit(unsigned flags) {
    orbit *ob = orbit_create_with("test", NULL, NULL, flags);
    CHECK(ob);
    return ob;
}

UNUSED static orbit_stats stats_of(orbit *ob) {
    orbit_stats stats;
    CHECK(orbit_get_stats(ob, &stats, sizeof stats) == 0);
    return stats;
}

/* A call with no area and no argument. */
UNUSED static long run(orbit *ob, orbit_entry task) {
    return orbit_call(ob, 0, NULL, task, NULL, 0);
}

UNUSED static orbit_future *start(orbit *ob, orbit_entry task) {
    orbit_future *f = orbit_call_async(ob, 0, 0, NULL, task, NULL, 0);
    CHECK(f);
    return f;
}

/* Waits for a call that must return, and frees it. */
UNUSED static long finish(orbit_future *f) {
    long result = 0;
    CHECK(orbit_future_get(f, &result) == 0);
    orbit_future_free(f);
    return result;
}

UNUSED TASK(seven) { return 7; }
UNUSED TASK(read_long) { return **(long **)arg; }
UNUSED TASK(write_to_null) { return *(volatile long *)arg = 1; }
UNUSED TASK(sleep_for_ever) {
    for (;;) sleep(1000);
    return 0;
}

/* A running call that keeps its orbit busy until open_gate. */
struct gate {
    int pipe[2];
    orbit_future *call;
};

UNUSED TASK(wait_at_gate) {
    char byte = 0;
    CHECK(orbit_push(orbit_update_create(), NULL) == 0);
    return read(*(int *)arg, &byte, 1);
}

UNUSED static struct gate close_gate(orbit *ob) {
    struct gate gate;
    orbit_update arrived;
    CHECK(pipe(gate.pipe) == 0 && orbit_grant_fd(ob, gate.pipe[0]) == 0);
    gate.call = orbit_call_async(ob, 0, 0, NULL, wait_at_gate, &gate.pipe[0], sizeof(int));
    CHECK(pull_orbit(gate.call, &arrived) == 1);
    orbit_update_release(&arrived);
    return gate;
}

UNUSED static void open_gate(struct gate gate) {
    CHECK(write(gate.pipe[1], "", 1) == 1 && finish(gate.call) == 1);
}

#endif
