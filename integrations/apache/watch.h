/* The search for locks that are held too long: the task that runs in the orbit. */
#ifndef WATCH_H
#define WATCH_H

#include "locks.h"

enum { MAX_FINDINGS = 16 };

struct finding {
    const void *mutex;
    const void *place;
    int64_t held_ms; /* at least */
    int thread;
    int waiters;
};

struct findings {
    int count;
    struct finding at[MAX_FINDINGS];
};

struct code {
    uintptr_t start;
    uintptr_t size;
};

/* A call's argument. The pointers lead into the call's area. */
struct watch_call {
    const struct thread_slot *slots;
    int count;
    int64_t now_ms;
    int64_t limit_ms;
    struct code exempt; /* locks taken here may be held for any time */
    struct findings *findings;
};

/* An orbit_entry. Pushes *findings if there is a hold that it has not reported, and returns 0 or
 * -1. */
long watch_task(void *argument, void *store);

#endif
