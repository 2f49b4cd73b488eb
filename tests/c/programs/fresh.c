/* Fresh orbits from C. */
#include "check.h"

#include <ctype.h>
#include <fenv.h>
#include <locale.h>
#include <math.h>
#include <sys/stat.h>

static long setting;
static __thread long mark = 1;

static orbit *fresh(void *(*init)(void)) {
    orbit *ob = orbit_create_with("fresh", NULL, init, ORBIT_FRESH);
    CHECK(ob);
    return ob;
}

TASK(read_all) {
    return setting++ + mark++ + **(long **)arg + (isalpha('a' + (int)**(long **)arg) != 0);
}

CASE(globals_and_stacks_are_as_of_the_call_and_thread_locals_are_new) {
    orbit *ob = fresh(NULL);
    mark = 50;
    for (long local = 0, *place = &local; local < 10; local++) {
        setting = 100 * local;
        CHECK(orbit_call_with(ob, ORBIT_FAIL_IF_CHANGED, 0, NULL, read_all, &place, sizeof place) ==
              101 * local + 2);
    }
}

TASK(push_nothing) { return orbit_push(orbit_update_create(), NULL); }

CASE(lazy_binding_does_not_renew_every_call) {
    orbit *ob = fresh(NULL);
    for (int round = 0; round < 20; round++)
        CHECK(orbit_call(ob, 0, NULL, push_nothing, 0, 0) == 0);
    orbit_stats stats;
    CHECK(orbit_get_stats(ob, &stats, sizeof stats) == 0 && stats.renewals <= 3);
}

static void *new_counter(void) { return calloc(1, sizeof(long)); }
static void *global_counter(void) { return &setting; }
TASK(count) { return ++*(long *)store + setting++; }

CASE(a_store_lasts_unless_it_is_a_global) {
    orbit *ob = fresh(new_counter);
    for (long round = 1; round < 5; round++) CHECK(orbit_call(ob, 0, NULL, count, 0, 0) == round);
    FAILS(orbit_call(fresh(global_counter), 0, NULL, count, 0, 0), EINVAL);
    SAYS("a copy of its own");
}

TASK(read_and_wait) {
    const long seen = *(volatile long *)&setting;
    char byte;
    orbit_push(orbit_update_create(), NULL);
    return read(*(int *)arg, &byte, 1) + seen;
}

CASE(a_change_under_a_call_is_told) {
    orbit *ob = fresh(NULL);
    int ends[2];
    CHECK(pipe(ends) == 0 && orbit_grant_fd(ob, ends[0]) == 0);
    orbit_future *call =
        orbit_call_async(ob, ORBIT_FAIL_IF_CHANGED, 0, NULL, read_and_wait, ends, sizeof ends);
    orbit_update update;
    orbit_changes changes;
    CHECK(pull_orbit(call, &update) == 1);
    FAILS(orbit_future_changes(call, &changes, sizeof changes), EAGAIN);
    setting = 1;
    CHECK(write(ends[1], "x", 1) == 1);
    FAILS(orbit_future_get(call, NULL), ESTALE);
    CHECK(orbit_future_changes(call, &changes, sizeof changes) == 1 && changes.changed_pages >= 1);
}

TASK(case_table) { return (long)*__ctype_toupper_loc(); }

CASE(character_tables_follow_setlocale) {
    orbit *ob = fresh(NULL);
    const char *names[] = {"C", "C.UTF-8", "C", "C.UTF-8"};
    for (int round = 0; round < 4; round++) {
        CHECK(setlocale(LC_ALL, names[round]));
        for (int call = 0; call < 3; call++)
            CHECK(orbit_call(ob, 0, NULL, case_table, 0, 0) == (long)*__ctype_toupper_loc());
    }
}

static char *blocks[300];

TASK(read_blocks) {
    long sum = 0;
    for (int index = 0; index < 300; index++) sum += *blocks[index];
    return sum;
}

TASK(read_blocks_and_push) { return read_blocks(arg, store) + push_nothing(arg, store); }

CASE(a_quiet_host_is_not_blamed_for_what_orbit_writes_beside_its_data) {
    orbit_area *area = orbit_area_create(0, NULL);
    long *word = orbit_alloc(area, sizeof *word);
    orbit *ob = fresh(new_counter);
    for (size_t index = 0; index < 300; index++) blocks[index] = calloc(1, 24 + index * 8);
    for (int round = 1; round < 60; round++) {
        *word = *blocks[0] = (char)round;
        const long sum = orbit_call_with(ob, ORBIT_FAIL_IF_CHANGED, round % 2 ? 1 : 0, &area,
                                         round % 3 ? read_blocks : read_blocks_and_push, &round,
                                         round % 5 ? 0 : sizeof round);
        CHECK(sum == round);
    }
}

TASK(inode_of_directory_and_leave_it) {
    struct stat found;
    return stat(".", &found) == 0 && chdir("/") == 0 ? (long)found.st_ino : -1;
}

CASE(the_working_directory_is_the_hosts_at_each_call) {
    orbit *ob = fresh(NULL);
    const char *paths[] = {"/usr", "/usr", "/etc", "/usr/lib"};
    for (int round = 0; round < 4; round++) {
        struct stat here;
        CHECK(chdir(paths[round]) == 0 && stat(".", &here) == 0);
        CHECK(orbit_call(ob, 0, NULL, inode_of_directory_and_leave_it, 0, 0) == (long)here.st_ino);
    }
}

TASK(round_and_change_mode) {
    const volatile double half = 2.5;
    const long rounded = 10 * lrint(half) + lrintl(half);
    fesetround(FE_UPWARD);
    return rounded;
}

CASE(the_rounding_mode_is_the_callers) {
    orbit *ob = fresh(NULL);
    for (int round = 0; round < 4; round++) {
        fesetround(round % 2 ? FE_TONEAREST : FE_UPWARD);
        CHECK(orbit_call(ob, 0, NULL, round_and_change_mode, 0, 0) == (round % 2 ? 22 : 33));
    }
}
