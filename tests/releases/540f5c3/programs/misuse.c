/* Bad handles, bad arguments and calls from the wrong side. */
#include "fixtures.h"

static void refuse_orbit(orbit *ob) {
    orbit_stats stats;
    FAILS(orbit_set_limit(ob, ORBIT_LIMIT_TIMEOUT_MS, 1), EINVAL);
    FAILS(orbit_set_max_restarts(ob, 1), EINVAL);
    FAILS(orbit_set_event_handler(ob, NULL, NULL), EINVAL);
    FAILS(orbit_save_state(ob, "", 1), EINVAL);
    FAILS(orbit_grant_fd(ob, 1), EINVAL);
    FAILS(orbit_revoke_fd(ob, 1), EINVAL);
    FAILS(orbit_allow_modify(ob, &stats, 1), EINVAL);
    FAILS(orbit_forbid_modify(ob, &stats, 1), EINVAL);
    FAILS(orbit_get_stats(ob, &stats, sizeof stats), EINVAL);
    FAILS(orbit_borrowed_pages(ob, NULL, 0), EINVAL);
    FAILS(run(ob, seven), EINVAL);
    FAILS_NULL(orbit_call_async(ob, 0, 0, NULL, seven, NULL, 0), EINVAL);
    if (ob) FAILS_NULL(orbit_area_create(0, ob), EINVAL);
    FAILS(orbit_destroy(ob), EINVAL);
}

static void refuse_area(orbit *ob, orbit_area *area) {
    orbit_area_stats stats;
    FAILS(orbit_call(ob, 1, &area, seven, NULL, 0), EINVAL);
    FAILS(orbit_area_get_stats(area, &stats, sizeof stats), EINVAL);
    FAILS(orbit_area_settle(area), EINVAL);
    FAILS(orbit_area_destroy(area), EINVAL);
    if (orbit_is_inside()) return;
    FAILS_NULL(orbit_alloc(area, 1), EINVAL);
    FAILS_NULL(orbit_calloc(area, 1, 1), EINVAL);
    FAILS_NULL(orbit_realloc(area, NULL, 1), EINVAL);
    FAILS((orbit_free(area, &stats), -1), EINVAL);
}

static void refuse_future(orbit_future *f) {
    orbit_update update;
    FAILS(orbit_future_get(f, NULL), EINVAL);
    FAILS(orbit_future_wait(f, 0, NULL), EINVAL);
    FAILS(orbit_future_fd(f), EINVAL);
    FAILS(orbit_future_cancel(f), EINVAL);
    FAILS(pull_orbit(f, &update), EINVAL);
    FAILS((orbit_future_free(f), -1), f ? EINVAL : 0);
}

static void refuse_pulled(orbit_update *update) {
    FAILS_NULL(orbit_update_first(update), EINVAL);
    FAILS_NULL(orbit_update_next(update, NULL), EINVAL);
    FAILS_NULL(orbit_record_target(update, NULL), EINVAL);
    FAILS(orbit_apply(update), EINVAL);
}

static void refuse_unpushed(orbit_update *update) {
    long value = 0;
    FAILS_NULL(orbit_update_add_data(update, "", 1), EINVAL);
    FAILS(orbit_update_add_modify(update, &value, &value, 1), EINVAL);
    FAILS(orbit_update_add_operation(update, free, NULL, 0), EINVAL);
    FAILS(orbit_push(update, NULL), EINVAL);
}

TASK(push_a_byte) {
    orbit_update *update = orbit_update_create();
    CHECK(orbit_update_add_data(update, "", 1));
    return orbit_push(update, NULL);
}

struct handles {
    orbit *ob;
    orbit_area *area;
    orbit_future *f;
    orbit_update update;
};

static struct handles new_handles(void) {
    struct handles all = {.ob = new_orbit(0), .area = orbit_area_create(0, NULL)};
    all.f = start(all.ob, push_a_byte);
    CHECK(all.area && pull_orbit(all.f, &all.update) == 1);
    return all;
}

static void refuse_all(orbit *working, struct handles all) {
    refuse_orbit(all.ob);
    refuse_area(working, all.area);
    refuse_future(all.f);
    refuse_pulled(&all.update);
    orbit_update_release(&all.update);
}

CASE(null_and_made_up_handles_are_refused) {
    struct handles good = new_handles();
    void *address = &good;
    refuse_all(good.ob, (struct handles){.ob = NULL});
    refuse_all(good.ob, (struct handles){address, address, address, {address}});
    refuse_all(good.ob,
               (struct handles){(void *)good.area, (void *)good.f, (void *)good.ob, {good.f}});
    refuse_pulled(NULL);
    orbit_update_release(NULL);
    FAILS(pull_orbit(good.f, NULL), EINVAL);
    CHECK(run(good.ob, seven) == 7);
}

CASE(stale_handles_do_not_reach_their_successors) {
    struct handles old = new_handles();
    orbit_update copy = old.update;
    orbit_update_release(&copy);
    orbit_future_free(old.f);
    CHECK(orbit_area_destroy(old.area) == 0 && orbit_destroy(old.ob) == 0);
    struct handles fresh = new_handles();
    refuse_all(fresh.ob, old);
    SAYS("the update was released");
    refuse_pulled(&copy);
    CHECK(orbit_update_first(&fresh.update) && finish(fresh.f) == 0);
    CHECK(orbit_alloc(fresh.area, 1) && run(fresh.ob, seven) == 7);
}

TASK(act_as_the_host) {
    struct handles *all = arg;
    CHECK(strstr(orbit_last_error(), "no failure"));
    refuse_all(all->ob, *all);
    FAILS_NULL(orbit_create("nested", seven, NULL), EINVAL);
    FAILS_NULL(orbit_area_create(0, NULL), EINVAL);
    FAILS(orbit_prepare(), EINVAL);
    FAILS(orbit_set_signal(SIGUSR1), EINVAL);
    SAYS("only in the host");
    return (long)orbit_update_create();
}

CASE(each_side_is_refused_the_others_functions) {
    struct handles all = new_handles();
    FAILS_NULL(orbit_update_create(), EINVAL);
    FAILS_NULL(orbit_current_future(), EINVAL);
    FAILS_NULL(orbit_saved_state(NULL), EINVAL);
    refuse_unpushed(&all.update);
    SAYS("only inside an orbit");
    const long smuggled = orbit_call(new_orbit(0), 0, NULL, act_as_the_host, &all, sizeof all);
    CHECK(errno == 0 && smuggled != 0);
    refuse_pulled((orbit_update *)smuggled);
    FAILS((orbit_update_release((orbit_update *)smuggled), -1), EINVAL);
}

TASK(misuse_updates) {
    static orbit_update *left_over;
    static orbit_future *earlier;
    long value = 0;
    orbit_update *update = orbit_update_create();
    refuse_unpushed(left_over);
    if (earlier) FAILS(orbit_push(update, earlier), EINVAL);
    FAILS(orbit_update_add_modify(update, NULL, &value, 8), EINVAL);
    FAILS(orbit_update_add_modify(update, &value, NULL, 8), EINVAL);
    FAILS(orbit_update_add_operation(update, NULL, NULL, 0), EINVAL);
    FAILS(orbit_update_add_operation(update, free, NULL, 8), EINVAL);
    FAILS_NULL(orbit_update_add_data(update, NULL, (size_t)ORBIT_MAX_UPDATE + 1), E2BIG);
    FAILS_NULL(orbit_update_add_data(update, &value, SIZE_MAX), E2BIG);
    CHECK(orbit_push(update, NULL) == 0);
    refuse_unpushed(update);
    left_over = orbit_update_create();
    earlier = orbit_current_future();
    return 1;
}

CASE(a_task_is_refused_dead_updates_and_bad_records) {
    orbit *ob = new_orbit(0);
    CHECK(run(ob, misuse_updates) == 1 && run(ob, misuse_updates) == 1);
}

CASE(bad_arguments_are_refused_before_they_are_read) {
    struct handles all = new_handles(), other = new_handles();
    orbit_area *twice[] = {all.area, all.area};
    char name[ORBIT_MAX_NAME + 2] = "";
    FAILS(orbit_call(all.ob, 0, NULL, seven, name, ORBIT_MAX_ARGUMENT + 1), E2BIG);
    FAILS(orbit_call(all.ob, 0, NULL, seven, name, SIZE_MAX), E2BIG);
    FAILS(orbit_call(all.ob, ORBIT_MAX_AREAS + 1, twice, seven, NULL, 0), E2BIG);
    FAILS(orbit_save_state(all.ob, name, ORBIT_MAX_ARGUMENT + 1), E2BIG);
    FAILS(orbit_call(all.ob, 0, NULL, seven, NULL, 1), EINVAL);
    FAILS(orbit_call(all.ob, 1, NULL, seven, NULL, 0), EINVAL);
    FAILS(orbit_call(all.ob, 2, twice, seven, NULL, 0), EINVAL);
    FAILS(run(all.ob, NULL), EINVAL);
    FAILS(orbit_call_with(all.ob, -1, 0, NULL, seven, NULL, 0), EINVAL);
    FAILS_NULL(orbit_create(NULL, seven, NULL), EINVAL);
    FAILS_NULL(orbit_create(memset(name, 'n', ORBIT_MAX_NAME + 1), seven, NULL), E2BIG);
    FAILS_NULL(orbit_create_with("flags", seven, NULL, 1U << 20), EINVAL);
    FAILS_NULL(orbit_area_create_with(0, NULL, 1U << 20), EINVAL);
    FAILS_NULL(orbit_area_create_with(0, NULL, ORBIT_AREA_COW | ORBIT_AREA_COPY), EINVAL);
    FAILS(orbit_set_limit(all.ob, (enum orbit_limit)99, 1), EINVAL);
    FAILS(orbit_set_limit(all.ob, ORBIT_LIMIT_CPU_PERCENT, (1ULL << 32) + 50), EINVAL);
    FAILS(orbit_set_limit(all.ob, ORBIT_LIMIT_MEMORY_BYTES, 1), EINVAL);
    FAILS(orbit_allow_modify(all.ob, NULL, 8), EINVAL);
    FAILS(orbit_allow_modify(all.ob, name, SIZE_MAX), EINVAL);
    FAILS(orbit_set_limit(all.ob, ORBIT_LIMIT_POLLING_US, ORBIT_UNLIMITED), EINVAL);
    FAILS(orbit_grant_fd(all.ob, -1), EBADF);
    FAILS(orbit_grant_fd(all.ob, 500), EBADF);
    SAYS("cannot grant descriptor 500");
    FAILS(orbit_borrowed_pages(all.ob, NULL, 1), EINVAL);
    FAILS(orbit_set_signal(SIGSEGV), EINVAL);
    FAILS_NULL(orbit_update_next(&all.update, orbit_update_first(&other.update)), EINVAL);
    CHECK(run(all.ob, seven) == 7);
}

CASE(the_largest_limits_are_accepted) {
    orbit *ob = new_orbit(0);
    for (uint64_t value = ORBIT_UNLIMITED; value > 1 << 30; value >>= 11) {
        CHECK(orbit_set_limit(ob, ORBIT_LIMIT_TIMEOUT_MS, value) == 0);
        CHECK(orbit_set_limit(ob, ORBIT_LIMIT_MEMORY_BYTES, value) == 0);
        CHECK(orbit_set_limit(ob, ORBIT_LIMIT_QUEUE_LENGTH, value) == 0);
        CHECK(run(ob, push_a_byte) == 0 && errno == 0);
    }
}

CASE(structs_of_other_versions_are_understood) {
    struct {
        orbit_options known;
        long newer;
    } options = {.known = {.name = "versions", .entry = seven, .flags = ~0U}};
    orbit *ob = orbit_create_from(&options.known, offsetof(orbit_options, flags));
    CHECK(run(ob, NULL) == 7);
    options.known.flags = 0;
    CHECK(orbit_create_from(&options.known, sizeof options));
    options.newer = 1;
    FAILS_NULL(orbit_create_from(&options.known, sizeof options), EINVAL);
    FAILS_NULL(orbit_create_from(&options.known, 0), EINVAL);
    FAILS_NULL(orbit_create_from(&options.known, 1 << 20), E2BIG);
    FAILS_NULL(orbit_create_from(NULL, sizeof options), EINVAL);

    orbit_stats stats[2] = {{.returned = 99}, {.calls = 99}};
    CHECK(orbit_get_stats(ob, stats, 8) == 0 && stats[0].calls == 1 && stats[0].returned == 99);
    CHECK(orbit_get_stats(ob, stats, sizeof stats) == 0 && stats[1].calls == 0);
}
