/* How the two tasks hand back their results. */
#ifndef PUSH_H
#define PUSH_H

#include <string.h>

#include <orbit.h>

/* Has the host store size bytes of value at target. Returns 0 or -1. */
static inline long push_change(void *target, const void *value, size_t size) {
#ifdef TASK_INLINE /* the benchmark's baseline */
    memcpy(target, value, size);
    return 0;
#endif
    orbit_update *update = orbit_update_create();
    if (!update || orbit_update_add_modify(update, target, value, size) != 0) return -1;
    return orbit_push(update, NULL);
}

#endif
