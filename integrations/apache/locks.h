/* Which thread holds which lock. The preload writes this, and the watchdog reads its snapshots. */
#ifndef LOCKS_H
#define LOCKS_H

#include <stdint.h>

enum { MAX_HELD = 8 };

struct held_lock {
    const void *_Atomic mutex; /* NULL if the entry is free; stored last */
    const void *place;         /* the return address of the call that took it */
    uint64_t serial;           /* tells this hold from the slot's others; never 0 */
};

/* Only its thread writes a slot. Slots share no cache line, and none crosses a page. */
struct thread_slot {
    _Alignas(256) _Atomic int thread; /* its id, or 0 if the slot is free */
    uint64_t last_serial;
    const void *_Atomic waits_for;
    struct held_lock held[MAX_HELD];
};

struct lock_table {
    struct thread_slot *slots;
    int count;
    _Atomic int unwatched; /* threads that found no free slot */
};

/* The preload's one function of its own: starts recording in this table, which must never be freed.
 * Returns 0 or an errno. */
typedef int record_locks_fn(struct lock_table *table);
record_locks_fn orbit_record_locks;

#endif
