/* Preloaded beside liborbit_malloc.so: a thread that snapshots the program's heap and globals all
 * the while, in every process that the program executes.
 *
 * Each call proves itself. The thread writes a number to a global and to pages of the heap, makes
 * the call, and overwrites them all. The task must find the number, and what it writes in turn must
 * not reach the host.
 *
 * SNAPSHOTTER_REPORT names a file of zeros that all these processes map, and count in.
 * SNAPSHOTTER_CHILDREN=forks adds forked children. That is not for programs whose children close or
 * rearrange their descriptors before they execute something: they count on having one thread. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <orbit_heap.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    PAGES = 16,
    WORDS_PER_PAGE = 4096 / sizeof(long),
    PAUSE_US = 2000,
    /* A child sets itself up, and its threads go to sleep, before its first snapshot. */
    CHILD_DELAY_US = 30000,
};

/* `test` reads this layout. */
static struct report {
    atomic_ulong snapshots;
    atomic_ulong snapshots_in_forked_children;
    atomic_ulong wrong_answers;
    atomic_ulong failed_calls;
    char first_problem[4064];
} * report;

/* The user who owns the report. */
static uid_t tester;
static bool is_forked_child;
/* A process ends with its last thread, so ours ends with the one that started it. */
static pthread_key_t starter;
static atomic_bool starter_has_ended;
static volatile long in_globals;
static volatile long *in_heap;

static void fill(long number) {
    in_globals = number;
    for (size_t page = 0; page < PAGES; page++) in_heap[page * WORDS_PER_PAGE] = number;
}

static bool holds(long number) {
    for (size_t page = 0; page < PAGES; page++)
        if (in_heap[page * WORDS_PER_PAGE] != number) return false;
    return in_globals == number;
}

static long task(void *number, void *store) {
    (void)store;
    bool found = holds(*(long *)number);
    fill(0);
    return found;
}

static void complain(atomic_ulong *count, const char *step, const char *reason) {
    if (report->wrong_answers + report->failed_calls == 0)
        snprintf(report->first_problem, sizeof report->first_problem, "%s, %s: %s",
                 program_invocation_short_name, step, reason);
    ++*count;
}

static bool failed(const char *step) {
    /* No thread can be made while another executes a program. This one then ends as it sleeps. */
    if (errno == EAGAIN) sleep(2);
    complain(&report->failed_calls, step, orbit_last_error());
    return false;
}

static bool snapshot(orbit *ob, orbit_area *heap, long number) {
    fill(number);
    orbit_future *call =
        orbit_call_async(ob, ORBIT_WITH_GLOBALS, 1, &heap, NULL, &number, sizeof number);
    if (!call) return failed("making a call");
    fill(-number);
    long found;
    bool returned = orbit_future_get(call, &found) == 0 || failed("waiting for a call");
    orbit_future_free(call);
    if (!returned) return false;
    if (!found)
        complain(&report->wrong_answers, "in a task", "memory is not as it was at the call");
    else if (!holds(-number))
        complain(&report->wrong_answers, "after a call", "the host's memory has changed");
    else {
        report->snapshots++;
        report->snapshots_in_forked_children += is_forked_child;
    }
    return true;
}

static void *keep_snapshotting(void *unused) {
    usleep(is_forked_child ? CHILD_DELAY_US : PAUSE_US);
    orbit_area *heap = orbit_heap();
    orbit *ob = heap ? orbit_create("snapshotter", task, NULL) : NULL;
    if (!ob) {
        /* A process that has dropped root may well be denied KVM. */
        if (errno != ENODEV || geteuid() == tester) failed("starting");
        return unused;
    }
    /* A reader must see the end of the program's output when the program closes it. */
    orbit_revoke_fd(ob, STDOUT_FILENO);
    orbit_revoke_fd(ob, STDERR_FILENO);
    for (long number = 1; !starter_has_ended && snapshot(ob, heap, number); number++)
        usleep(PAUSE_US);
    orbit_destroy(ob);
    return unused;
}

static void note_end(void *flag) { *(atomic_bool *)flag = true; }

/* The thread takes none of the program's signals. */
static void start_thread(void) {
    sigset_t all;
    pthread_attr_t attributes;
    pthread_t thread;
    starter_has_ended = false;
    pthread_setspecific(starter, &starter_has_ended);
    sigfillset(&all);
    pthread_attr_init(&attributes);
    pthread_attr_setsigmask_np(&attributes, &all);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    if (pthread_create(&thread, &attributes, keep_snapshotting, NULL) != 0)
        complain(&report->failed_calls, "starting", "no thread can be made");
    pthread_attr_destroy(&attributes);
}

static void start_in_child(void) {
    is_forked_child = true;
    start_thread();
}

/* A process that cannot count takes no snapshots, and `test` notices if none did. */
__attribute__((constructor)) static void start(void) {
    const char *path = getenv("SNAPSHOTTER_REPORT");
    int file = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    struct stat status;
    if (file < 0 || fstat(file, &status) != 0) return;
    tester = status.st_uid;
    report = mmap(NULL, sizeof *report, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    close(file);
    in_heap = calloc(PAGES * WORDS_PER_PAGE, sizeof *in_heap);
    if (report == MAP_FAILED || !in_heap) return;
    pthread_key_create(&starter, note_end);
    const char *children = getenv("SNAPSHOTTER_CHILDREN");
    if (children && strcmp(children, "forks") == 0) pthread_atfork(NULL, NULL, start_in_child);
    start_thread();
}
