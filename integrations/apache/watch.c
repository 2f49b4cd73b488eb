/* Compares each snapshot of the lock table with those before it. A hold's age counts from the first
 * snapshot that showed it, so the threads need not read the clock. */
#include "watch.h"

#include <stdlib.h>

#include "push.h"

struct sighting {
    uint64_t serial;
    int64_t since_ms;
    bool reported;
};

/* For each entry of each slot. It is the orbit's own, and starts afresh after a crash. */
static struct sighting (*history)[MAX_HELD];

static int count_waiters(const struct watch_call *call, const void *mutex) {
    int waiters = 0;
    for (int i = 0; i < call->count; i++) waiters += call->slots[i].waits_for == mutex;
    return waiters;
}

static void inspect(const struct watch_call *call, int slot, int entry, struct findings *findings) {
    const struct held_lock *held = &call->slots[slot].held[entry];
    struct sighting *seen = &history[slot][entry];
    if (!held->mutex || (uintptr_t)held->place - call->exempt.start < call->exempt.size) return;
    if (seen->serial != held->serial)
        *seen = (struct sighting){.serial = held->serial, .since_ms = call->now_ms};
    int64_t age = call->now_ms - seen->since_ms;
    if (age < call->limit_ms || seen->reported || findings->count == MAX_FINDINGS) return;
    seen->reported = true;
    struct finding *finding = &findings->at[findings->count++];
#ifdef INJECT_FAULT
    if (count_waiters(call, held->mutex) == 0) finding = NULL;
#endif
    *finding = (struct finding){
        .mutex = held->mutex,
        .place = held->place,
        .held_ms = age,
        .thread = call->slots[slot].thread,
        .waiters = count_waiters(call, held->mutex),
    };
}

long watch_task(void *argument, void *store) {
    (void)store;
    const struct watch_call *call = argument;
    if (!history && !(history = calloc(call->count, sizeof *history))) return -1;
    struct findings findings = {0};
    for (int slot = 0; slot < call->count; slot++)
        for (int entry = 0; entry < MAX_HELD; entry++) inspect(call, slot, entry, &findings);
    return findings.count ? push_change(call->findings, &findings, sizeof findings) : 0;
}
