/* Weighted round robin over the members of the best rank, with fail-over along redirects. */
#include "choose.h"

#include <limits.h>

#include "push.h"

static bool available(const struct member *member) { return member->usable && !member->draining; }

static int find_route(struct members members, const char *route) {
    for (int i = 0; *route && i < members.count; i++)
        if (strcmp(members.at[i].route, route) == 0) return i;
    return NOBODY;
}

/* Who serves this member's turns: itself, or the first available one along its redirects. */
static int stand_in(struct members members, int index, int hops) {
    if (index == NOBODY || available(&members.at[index])) return index;
#ifndef INJECT_FAULT
    if (hops == members.count) return NOBODY; /* the redirects form a loop */
#endif
    return stand_in(members, find_route(members, members.at[index].redirect), hops + 1);
}

/* The lowest rank gets the requests: by set, and in a set ordinary members before spares before
 * standbys. */
static long rank_of(const struct member *member) {
    return 3L * member->set + (member->standby ? 2 : member->spare);
}

/* Makes `count` choices, and moves the credits along. */
static void choose(struct members members, int32_t *credits, int16_t *choices, int count) {
    int server[MAX_MEMBERS];
    long best = LONG_MAX;
    for (int i = 0; i < members.count; i++) {
        server[i] = stand_in(members, i, 0);
        if (server[i] != NOBODY && rank_of(&members.at[i]) < best) best = rank_of(&members.at[i]);
    }
    for (int n = 0; n < count; n++) {
        int richest = NOBODY, total = 0;
        for (int i = 0; i < members.count; i++) {
            if (server[i] == NOBODY || rank_of(&members.at[i]) != best) continue;
            credits[i] += members.at[i].weight;
            total += members.at[i].weight;
            if (richest == NOBODY || credits[i] > credits[richest]) richest = i;
        }
        if (richest != NOBODY) credits[richest] -= total;
        // cppcheck-suppress uninitvar
        choices[n] = richest == NOBODY ? NOBODY : server[richest];
    }
}

long choose_task(void *argument, void *store) {
    (void)store;
    const struct choose_call *call = argument;
    struct plan plan = *call->plan;
    /* Only the choices that were used count, so dropping a plan costs no member a turn. */
    choose(call->planned_for, plan.credits, plan.choices, call->taken);
    int32_t credits[MAX_MEMBERS];
    memcpy(credits, plan.credits, sizeof credits);
    choose(call->members, credits, plan.choices, call->lookahead);
    return push_change(call->plan, &plan, sizeof plan);
}
