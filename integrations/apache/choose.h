/* The choice of back end: the task that runs in the orbit. It knows nothing of Apache. */
#ifndef CHOOSE_H
#define CHOOSE_H

#include <stdbool.h>
#include <stdint.h>

enum { MAX_MEMBERS = 256, MAX_LOOKAHEAD = 256, ROUTE_SIZE = 64, NOBODY = -1 };

/* What the choice depends on. It has no padding, so two can be compared as bytes. */
struct member {
    char route[ROUTE_SIZE];
    char redirect[ROUTE_SIZE]; /* the route that takes its turns while it is down */
    int32_t weight;
    int32_t set;
    bool usable;
    bool draining;
    bool standby;
    bool spare;
};

struct members {
    int count;
    struct member *at;
};

/* The next choices. They hold for as long as the members stay the same. */
struct plan {
    int16_t choices[MAX_LOOKAHEAD]; /* indexes of members, or NOBODY */
    int32_t credits[MAX_MEMBERS];   /* of the round robin, before the first choice */
};

/* A call's argument. The pointers lead into the call's area. */
struct choose_call {
    struct members members;
    struct plan *plan;
    struct members planned_for; /* the members that the old plan was made for */
    int taken;                  /* how many of its choices were used */
    int lookahead;              /* how many to make now */
};

/* An orbit_entry. Pushes a new *plan, and returns 0 or -1. */
long choose_task(void *argument, void *store);

#endif
