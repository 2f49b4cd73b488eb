/* Code that an orbit did not know when it was made. It runs in the directory of the modules. */
#include "fixtures.h"

#include <dlfcn.h>
#include <malloc.h>

static orbit_entry load(int binding) {
    void *module = dlopen("./sizes.so", binding);
    CHECK(module);
    return (orbit_entry)dlsym(module, "task");
}

TASK(load_and_run) { return load(RTLD_NOW)(NULL, NULL); }

CASE(a_library_that_the_task_loads_knows_the_size_of_its_blocks) {
    CHECK(run(new_orbit(0), load_and_run) == 100);
    CHECK(run(new_orbit(ORBIT_FRESH), load_and_run) == 100);
}

static void host_loads_late(int binding) {
    orbit *orbits[] = {new_orbit(0), new_orbit(ORBIT_FRESH), new_orbit(ORBIT_INHERIT_MEMORY)};
    const orbit_entry task = load(binding);
    CHECK(task(NULL, NULL) >= 100);
    for (int i = 0; i < 3; i++) CHECK(run(orbits[i], task) == 100);
}

CASE(so_does_one_that_the_host_loads_later) { host_loads_late(RTLD_NOW); }
CASE(so_does_one_that_the_host_binds_later) { host_loads_late(RTLD_LAZY); }

static size_t (*volatile saved)(void *) = malloc_usable_size;

TASK(ask_saved) { return (long)saved(malloc(100)); }
TASK(ask_about_hosts) { return (long)malloc_usable_size(*(void **)arg); }

CASE(the_hosts_blocks_keep_their_size) {
    for (size_t size = 1; size < 1 << 26; size *= 23) {
        void *block = malloc(size);
        const long right = (long)malloc_usable_size(block);
        CHECK(orbit_call(new_orbit(0), 0, NULL, ask_about_hosts, &block, sizeof block) == right);
    }
}

CASE(a_saved_pointer_to_glibcs_function_works) { CHECK(run(new_orbit(0), ask_saved) == 100); }
