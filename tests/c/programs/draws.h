/* The check that a random generator never repeats itself between the host and its orbits. */
#ifndef DRAWS_H
#define DRAWS_H

#include "fixtures.h"

static long (*generator)(void);
static long draws[64];
static int draw_count;

TASK(draw) { return generator(); }

static void is_new(long value) {
    CHECK(value != -1);
    for (int i = 0; i < draw_count; i++) CHECK(draws[i] != value);
    draws[draw_count++] = value;
}

/* `heap` is the whole heap, or NULL. */
static void never_repeats(long (*next)(void), orbit_area *heap) {
    const unsigned kinds[] = {0, 0, ORBIT_INHERIT_MEMORY, ORBIT_FRESH};
    const size_t areas = heap != NULL;
    generator = next;
    is_new(next());
    for (size_t kind = 0; kind < sizeof kinds / sizeof *kinds; kind++) {
        orbit *ob = new_orbit(kinds[kind]);
        for (int life = 0; life < 2; life++) {
            for (int i = 0; i < 2; i++) is_new(orbit_call(ob, areas, &heap, draw, NULL, 0));
            CHECK(run(ob, write_to_null) == -1);
        }
        for (int i = 0; i < 2; i++)
            is_new(orbit_call_with(ob, ORBIT_WITH_GLOBALS, areas, &heap, draw, NULL, 0));
        if (kind > 0) is_new(next());
        orbit_destroy(ob);
    }
}

#endif
