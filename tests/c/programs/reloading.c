/* Modules that are closed while an orbit lives. It runs in the directory of the modules. */
#include "fixtures.h"

#include <dlfcn.h>
#include <sys/mman.h>

static void *module;

static orbit_entry load(const char *path) {
    CHECK(!module || dlclose(module) == 0);
    module = dlopen(path, RTLD_NOW);
    CHECK(module);
    return (orbit_entry)dlsym(module, "task");
}

static void is_right_or_refused(orbit *ob, orbit_entry task, void *arg, long right) {
    const long seen = orbit_call(ob, 0, NULL, task, &arg, sizeof arg);
    CHECK(seen == right || (seen == -1 && strstr(orbit_last_error(), "has unloaded ./version-1")));
    CHECK(run(ob, seven) == 7);
    CHECK(orbit_call_with(ob, ORBIT_WITH_GLOBALS, 0, NULL, task, &arg, sizeof arg) == right);
}

CASE(a_reloaded_module_never_runs_on_the_old_ones_globals) {
    const orbit_entry old = load("./version-1.so");
    orbit *ob = new_orbit(0);
    CHECK(run(ob, old) == 101);
    is_right_or_refused(ob, load("./version-2.so"), NULL, 202);
}

CASE(a_reloaded_module_never_runs_as_the_old_one_that_was_borrowed) {
    orbit *ob = new_orbit(0);
    CHECK(run(ob, seven) == 7 && run(ob, load("./version-1.so")) == 101);
    is_right_or_refused(ob, load("./version-2.so"), NULL, 202);
}

CASE(memory_in_the_place_of_a_module_never_reads_as_its_globals) {
    const orbit_entry old = load("./version-1.so");
    long *place = dlsym(module, "setting");
    orbit *ob = new_orbit(0);
    CHECK(run(ob, old) == 101 && dlclose(module) == 0);
    char *page = (char *)place - (size_t)place % 4096;
    const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    CHECK(mmap(page, 4096, PROT_READ | PROT_WRITE, flags, -1, 0) == page);
    *place = 5;
    is_right_or_refused(ob, read_long, place, 5);
}

TASK(count_calls) {
    static long calls;
    return ++calls;
}

CASE(unloading_a_module_that_no_task_uses_disturbs_nothing) {
    load("./version-1.so");
    orbit *ob = new_orbit(0);
    CHECK(run(ob, count_calls) == 1 && dlclose(module) == 0 && run(ob, count_calls) == 2);
}

CASE(a_fresh_orbit_runs_the_module_that_is_loaded_now) {
    orbit *ob = new_orbit(ORBIT_FRESH);
    for (int round = 0; round < 3; round++) {
        CHECK(run(ob, load("./version-1.so")) == 101);
        CHECK(run(ob, load("./version-2.so")) == 202);
    }
}
