/* Starts Orbit with the server, and brings its reports to the server's log. */
#define _GNU_SOURCE
#include "glue.h"

#include <sched.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>

OPTIONAL void serverLogRaw(int level, const char *text);
FILE *libc_fopen(const char *path, const char *mode) __asm__("fopen");

void say(int level, const char *format, ...) {
    char *text;
    va_list arguments;
    va_start(arguments, format);
    if (vasprintf(&text, format, arguments) >= 0) {
        serverLogRaw(level, text);
        free(text);
    }
    va_end(arguments);
}

void refuse_to_start(const char *reason) {
    say(WARNING, "Cannot start with Orbit: %s", reason);
    exit(1);
}

static void log_report(pid_t child, const char *text, void *context) {
    (void)child;
    (void)context;
    say(WARNING, "The save orbit failed: %s", text);
}

/* Redis makes its event loop after it has read its configuration and become a daemon, and before it
 * has threads or data. What only the first save would pay for is paid then. */
INTERPOSED int epoll_create(int size) {
    static bool started;
    (void)size;
    int fd = epoll_create1(0);
    if (fd < 0 || started || !serverLogRaw) return fd;
    started = true;

    /* Orbit's threads inherit the processors. */
    cpu_set_t own;
    bool moves = move_to_saving_cpus && sched_getaffinity(0, sizeof own, &own) == 0;
    if (moves) move_to_saving_cpus();
    orbit_fork_set_log(log_report, NULL);
    if (orbit_fork_prepare() != 0) refuse_to_start(orbit_last_error());
    memory_start();
    if (slowlog_start) slowlog_start();
    if (moves) sched_setaffinity(0, sizeof own, &own);
    say(NOTICE, "Background saves %srun in orbits", slowlog_start ? "and the slow log " : "");
    return fd;
}

/* After a crash Redis reads this file, and writes patterns over all the private memory that it
 * names. A running save would put those in its file. */
INTERPOSED FILE *fopen64(const char *path, const char *mode) {
    if (!serverLogRaw || strcmp(path, "/proc/self/maps") != 0) return libc_fopen(path, mode);
    serverLogRaw(WARNING, "No memory is tested, since a save's orbit may be using it");
    return NULL;
}
