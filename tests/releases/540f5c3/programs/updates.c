/* Pushing, pulling and applying updates. */
#include "fixtures.h"

#include <poll.h>
#include <sys/mman.h>

static long trace, outside;
static void append(void *digit) { trace = trace * 10 + *(long *)digit; }

/* Starts `task` on `arg` and pulls its first update, which outlives the future. */
static orbit_update first_update(orbit *ob, orbit_area *area, orbit_entry task, void *arg,
                                 size_t size) {
    orbit_update update;
    orbit_future *f = orbit_call_async(ob, 0, area != NULL, &area, task, arg, size);
    CHECK(pull_orbit(f, &update) == 1);
    finish(f);
    return update;
}

TASK(push_each_kind) {
    long *field = *(long **)arg, value = 4, copied = 5;
    orbit_update *update = orbit_update_create();
    const char *text = orbit_update_add_data(update, "words", 6);
    const char **link = orbit_update_add_data(update, NULL, sizeof *link);
    CHECK(*link == NULL && (uintptr_t)link % 16 == 0);
    *link = text;
    CHECK(orbit_update_add_operation(update, append, field, 0) == 0);
    CHECK(orbit_update_add_modify(update, field, &value, sizeof value) == 0);
    CHECK(orbit_update_add_operation(update, append, field, 0) == 0);
    CHECK(orbit_update_add_operation(update, append, &copied, sizeof copied) == 0);
    return orbit_push(update, orbit_current_future());
}

CASE(records_arrive_and_apply_in_order) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(0, ob);
    long *field = orbit_alloc(area, sizeof *field);
    *field = 3;
    orbit_update update = first_update(ob, area, push_each_kind, &field, sizeof field);
    CHECK(orbit_destroy(ob) == 0);

    const orbit_record *records[7] = {orbit_update_first(&update)};
    for (int i = 1; i < 7; i++) records[i] = orbit_update_next(&update, records[i - 1]);
    CHECK(records[0]->kind == ORBIT_RECORD_DATA && records[0]->size == 6 && records[6] == NULL);
    CHECK(strcmp(*(char **)records[1]->data, "words") == 0);
    CHECK(records[2]->kind == ORBIT_RECORD_OPERATION && records[2]->data == field);
    CHECK(orbit_record_target(&update, records[2]) == (void *)append);
    CHECK(records[3]->kind == ORBIT_RECORD_MODIFY && *(long *)records[3]->data == 4);
    CHECK(orbit_record_target(&update, records[3]) == field);

    CHECK(*field == 3 && trace == 0);
    CHECK(orbit_apply(&update) == 0 && *field == 4 && trace == 345);
    orbit_update_release(&update);
}

struct plan {
    long *good, *doubtful;
    void (*operation)(void *);
};

TASK(push_plan) {
    const struct plan *plan = arg;
    long one = 1;
    orbit_update *update = orbit_update_create();
    CHECK(orbit_update_add_modify(update, plan->good, &one, sizeof one) == 0);
    CHECK(orbit_update_add_operation(update, append, &one, sizeof one) == 0);
    CHECK(orbit_update_add_modify(update, plan->doubtful, &one, sizeof one) == 0);
    CHECK(orbit_update_add_operation(update, plan->operation, &one, sizeof one) == 0);
    return orbit_push(update, NULL);
}

CASE(one_bad_record_keeps_the_whole_update_out) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(0, ob), *unnamed = orbit_area_create(0, ob);
    long *good = orbit_calloc(area, 1, sizeof *good);
    orbit_area_stats extent;
    CHECK(orbit_area_get_stats(area, &extent, sizeof extent) == 0);
    struct plan plans[] = {
        {good, &outside, append},
        {good, orbit_alloc(unnamed, 8), append},
        {good, (long *)((char *)extent.base + extent.size - 4), append},
        {good, (long *)(UINTPTR_MAX - 3), append},
        {good, good, (void (*)(void *))(void *)&outside},
        {good, good, (void (*)(void *))(void *)good},
        {good, good, (void (*)(void *))(uintptr_t)8},
    };
    for (size_t i = 0; i < sizeof plans / sizeof *plans; i++) {
        orbit_update update = first_update(ob, area, push_plan, &plans[i], sizeof *plans);
        FAILS(orbit_apply(&update), EPERM);
        CHECK(*good == 0 && outside == 0 && trace == 0);
        orbit_update_release(&update);
    }
}

CASE(ranges_can_be_allowed_and_forbidden_again) {
    orbit *ob = new_orbit(0);
    struct plan plan = {&outside, &outside, append};
    orbit_update update = first_update(ob, NULL, push_plan, &plan, sizeof plan);
    CHECK(orbit_allow_modify(ob, &outside, 7) == 0);
    FAILS(orbit_apply(&update), EPERM);
    CHECK(orbit_allow_modify(ob, &outside, 8) == 0 && orbit_apply(&update) == 0 && outside == 1);
    CHECK(orbit_forbid_modify(ob, &outside, 1) == 0);
    FAILS(orbit_apply(&update), EPERM);
}

static void forbid(void *ob) { CHECK(orbit_forbid_modify(ob, &outside, sizeof outside) == 0); }

TASK(forbid_and_then_modify) {
    const long one = 1;
    orbit_update *update = orbit_update_create();
    CHECK(orbit_update_add_operation(update, forbid, *(orbit **)arg, 0) == 0);
    CHECK(orbit_update_add_modify(update, &outside, &one, sizeof one) == 0);
    return orbit_push(update, NULL);
}

CASE(a_range_that_an_operation_forbids_is_not_written) {
    orbit *ob = new_orbit(0);
    orbit_update update = first_update(ob, NULL, forbid_and_then_modify, &ob, sizeof ob);
    CHECK(orbit_allow_modify(ob, &outside, sizeof outside) == 0);
    FAILS(orbit_apply(&update), EPERM);
    CHECK(outside == 0);
}

CASE(a_destroyed_area_takes_no_modification) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(0, ob);
    long *field = orbit_alloc(area, sizeof *field);
    struct plan plan = {field, field, append};
    orbit_update update = first_update(ob, area, push_plan, &plan, sizeof plan);
    CHECK(orbit_area_destroy(area) == 0 && orbit_area_create(4096, ob));
    FAILS(orbit_apply(&update), EPERM);
}

TASK(ask_to_free) {
    orbit_update *update = orbit_update_create();
    CHECK(orbit_update_add_operation(update, free, *(void **)arg, 0) == 0);
    return orbit_push(update, NULL);
}

CASE(an_operation_may_be_the_hosts_free) {
    orbit *ob = new_orbit(0);
    const size_t size = 64 << 20;
    void *block = malloc(size);
    const uintptr_t page = (uintptr_t)block / 4096 * 4096;
    orbit_update update = first_update(ob, NULL, ask_to_free, &block, sizeof block);
    CHECK(msync((void *)page, 4096, MS_ASYNC) == 0 && orbit_apply(&update) == 0);
    FAILS(msync((void *)page, 4096, MS_ASYNC), ENOMEM);
}

TASK(try_to_alter) {
    orbit_update *update = orbit_update_create();
    FAILS(orbit_update_add_modify(update, &outside, &trace, 8), EPERM);
    FAILS(orbit_update_add_operation(update, append, NULL, 0), EPERM);
    CHECK(orbit_update_add_data(update, "", 1));
    return orbit_push(update, NULL);
}

CASE(an_observer_pushes_only_data) {
    orbit_update update = first_update(new_orbit(ORBIT_OBSERVE_ONLY), NULL, try_to_alter, NULL, 0);
    CHECK(orbit_update_next(&update, orbit_update_first(&update)) == NULL);
}

TASK(push_three_then_abort) {
    for (long i = 0; i < 3; i++) {
        orbit_update *update = orbit_update_create(), *dropped = orbit_update_create();
        CHECK(orbit_update_add_data(dropped, &i, sizeof i));
        CHECK(orbit_update_add_data(update, &i, sizeof i) && orbit_push(update, NULL) == 0);
        if (i == 1) orbit_update_release(dropped);
    }
    abort();
}

CASE(a_failed_call_gives_its_updates_first) {
    orbit_future *f = start(new_orbit(0), push_three_then_abort);
    struct pollfd ready = {.fd = orbit_future_fd(f), .events = POLLIN};
    orbit_update update;
    for (long i = 0; i < 3; i++) {
        CHECK(poll(&ready, 1, -1) == 1 && orbit_pull_wait(f, 0, &update) == 1);
        CHECK(*(long *)orbit_update_first(&update)->data == i);
        orbit_update_release(&update);
    }
    FAILS(pull_orbit(f, &update), EOWNERDEAD);
    CHECK(update.opaque == NULL);
}

enum { LARGE = 8 << 20 };

TASK(push_large) {
    orbit_update *update = orbit_update_create();
    char *bytes = orbit_update_add_data(update, NULL, LARGE);
    CHECK(bytes);
    bytes[0] = bytes[LARGE - 1] = 'x';
    return orbit_push(update, NULL);
}

CASE(released_and_unwanted_updates_give_their_scratch_back) {
    orbit *ob = new_orbit(0);
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_MEMORY_BYTES, 3 * (uint64_t)LARGE) == 0);
    for (int i = 0; i < 6; i++) {
        orbit_update update = first_update(ob, NULL, push_large, NULL, 0);
        const char *bytes = orbit_update_first(&update)->data;
        CHECK(bytes[0] == 'x' && bytes[1] == 0 && bytes[LARGE - 1] == 'x');
        orbit_update_release(&update);
        CHECK(run(ob, push_large) == 0);
    }
}
