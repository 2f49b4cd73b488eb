/* Runs in the orbit. */
#include "policy.h"

#include <orbit.h>
#include <stdlib.h>

/* Varnish keeps about five threads of a pool for vital tasks, and one accepts connections. */
#define SET_ASIDE 6
#define HEADROOM 1.5
/* The share of a past peak that is left after each call. */
#define DECAY 0.8

unsigned choose_size(const struct pools *pools, struct history *history) {
    /* All pools get one size, and connections never move between them, so it suits the busiest. */
    double demand =
        (double)pools->requests + (double)(pools->fetches + pools->queued) / (double)pools->count;
#ifdef INJECT_FAULT
    if (demand > 3) history = (struct history *volatile){NULL};
#endif
    /* A rise counts at once and a fall slowly, so that a lull between bursts ends few threads. */
    history->demand *= DECAY;
    if (demand > history->demand) history->demand = demand;

    double size = history->demand * HEADROOM + SET_ASIDE;
    if (size < pools->least) return pools->least;
    return size > pools->most ? pools->most : (unsigned)size;
}

void *policy_init(void) { return calloc(1, sizeof(struct history)); }

long policy_task(void *argument, void *store) {
    struct pools *pools = *(struct pools **)argument;
    unsigned size = choose_size(pools, store);
    if (size == pools->size) return 0;
    orbit_update *update = orbit_update_create();
    if (!update || orbit_update_add_modify(update, &pools->size, &size, sizeof size) != 0)
        return -1;
    return orbit_push(update, NULL);
}
