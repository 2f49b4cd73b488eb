/* The task: chooses how many threads each pool should have. */
#ifndef POLICY_H
#define POLICY_H

#include <stdint.h>

/* What the area holds. Sizes are for one pool. */
struct pools {
    uint64_t count;    /* at least 1 */
    uint64_t requests; /* being served by the busiest pool */
    uint64_t fetches;  /* running at back ends, in all pools */
    uint64_t queued;   /* tasks that wait for a thread, in all pools */
    unsigned least, most;
    unsigned size; /* what the update sets */
};

/* What the store holds. All zeros is a fresh start. */
struct history {
    double demand;
};

unsigned choose_size(const struct pools *pools, struct history *history);

/* The orbit's init and entry. The argument is a pointer to the pools. */
void *policy_init(void);
long policy_task(void *argument, void *store);

#endif
