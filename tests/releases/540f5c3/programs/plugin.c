/* A library that loader.c opens. It makes an orbit in its constructor, and has a task. */
#include <orbit.h>
#include <stdio.h>
#include <stdlib.h>

static _Thread_local long calls = 100;
static long base = 1000;
static orbit *own;

long plugin_task(void *arg, void *store) {
    (void)arg, (void)store;
    char *text = calloc(1, 32);
    snprintf(text, 32, "%ld", base + ++calls);
    const long number = strtol(text, NULL, 10);
    free(text);
    return number;
}

__attribute__((constructor)) static void load(void) {
    own = orbit_create("plugin", plugin_task, NULL);
}

__attribute__((destructor)) static void unload(void) { orbit_destroy(own); }

long plugin_call(void) {
    const long result = orbit_call(own, 0, NULL, NULL, NULL, 0);
    if (result == -1) fprintf(stderr, "%s\n", orbit_last_error());
    return result;
}
