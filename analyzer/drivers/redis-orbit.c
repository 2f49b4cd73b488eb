/* Wraps two of Redis's functions at link time. Each first runs in an orbit with no areas, and then
 * in the server as usual. */
#include "server.h"

#include <err.h>
#include <orbit.h>

struct command {
    client *from;
    robj **argv;
    int argc;
    long long duration;
};

void __real_slowlogPushEntryIfNeeded(client *from, robj **argv, int argc, long long duration);
int __real_rdbSave(int request, char *file, rdbSaveInfo *info);

static void run(orbit **ob, const char *name, orbit_entry task, void *arg, size_t size) {
    if (!*ob) *ob = orbit_create(name, task, NULL);
    if (orbit_call_with(*ob, ORBIT_WITH_GLOBALS, 0, NULL, NULL, arg, size) != 0)
        errx(2, "%s: %s", name, orbit_last_error());
}

static long log_command(void *arg, void *store) {
    (void)store;
    const struct command *slow = arg;
    __real_slowlogPushEntryIfNeeded(slow->from, slow->argv, slow->argc, slow->duration);
    return 0;
}

static long save(void *arg, void *store) {
    (void)arg, (void)store;
    rio output;
    rioInitWithFile(&output, fopen("/dev/null", "w"));
    return rdbSaveRio(SLAVE_REQ_NONE, &output, NULL, RDBFLAGS_NONE, NULL);
}

void __wrap_slowlogPushEntryIfNeeded(client *from, robj **argv, int argc, long long duration) {
    static orbit *ob;
    struct command slow = {from, argv, argc, duration};
    run(&ob, "slowlog", log_command, &slow, sizeof slow);
    __real_slowlogPushEntryIfNeeded(from, argv, argc, duration);
}

int __wrap_rdbSave(int request, char *file, rdbSaveInfo *info) {
    static orbit *ob;
    run(&ob, "rdb", save, NULL, 0);
    return __real_rdbSave(request, file, info);
}
