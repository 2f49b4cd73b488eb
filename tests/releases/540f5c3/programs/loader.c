/* A program that meets liborbit only through dlopen. It runs in the directory of the plugins. */
#define EXPLANATION (last_error ? last_error() : dlerror())
#define _GNU_SOURCE
#include <dlfcn.h>

static const char *(*last_error)(void);

#include "check.h"

static void *open_library(const char *path, int mode) {
    void *library = dlopen(path, mode);
    CHECK(library);
    return library;
}

static long call_plugin(void *plugin) { return ((long (*)(void))dlsym(plugin, "plugin_call"))(); }

static void plugin_works(const char *path, int mode) {
    void *plugin = open_library(path, mode);
    CHECK(call_plugin(plugin) == 1101 && call_plugin(plugin) == 1102);
}

CASE(a_plugin_works_with_lazy_binding) { plugin_works("./plugin-shared.so", RTLD_LAZY); }
CASE(a_plugin_works_with_immediate_binding) { plugin_works("./plugin-shared.so", RTLD_NOW); }
CASE(a_plugin_works_with_the_archive_in_it) { plugin_works("./plugin-static.so", RTLD_LAZY); }

CASE(two_copies_of_the_library_work_side_by_side) {
    plugin_works("./plugin-static.so", RTLD_LAZY);
    plugin_works("./plugin-shared.so", RTLD_LAZY);
}

CASE(a_plugin_can_be_closed_and_opened_again) {
    for (int i = 0; i < 3; i++) {
        void *plugin = open_library("./plugin-shared.so", RTLD_LAZY);
        CHECK(call_plugin(plugin) == 1101 && dlclose(plugin) == 0);
    }
}

#define FIND(library, function) ((__typeof__(&(function)))dlsym(library, #function))

CASE(an_orbit_runs_a_plugin_that_was_opened_after_it_was_made) {
    void *plugin = open_library("./plugin-shared.so", RTLD_LAZY);
    __typeof__(&orbit_create) create = FIND(plugin, orbit_create);
    __typeof__(&orbit_call_with) call = FIND(plugin, orbit_call_with);
    last_error = FIND(plugin, orbit_last_error);
    CHECK(dlclose(plugin) == 0);
    orbit *older = create("older", NULL, NULL);
    const orbit_entry task =
        (orbit_entry)dlsym(open_library("./plugin-shared.so", RTLD_LAZY), "plugin_task");
    CHECK(call(older, 0, 0, NULL, task, NULL, 0) == 1101);
    CHECK(call(older, ORBIT_WITH_GLOBALS, 0, NULL, task, NULL, 0) == 1101);
}
