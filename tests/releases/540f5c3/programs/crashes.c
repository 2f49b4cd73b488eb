/* How tasks end badly, and what the caller learns of it. */
#include "fixtures.h"

#include <assert.h>
#include <dlfcn.h>
#include <pthread.h>

static volatile long zero;
static orbit_crash last_crash(void) {
    orbit_crash crash;
    CHECK(orbit_last_crash(&crash, sizeof crash) == 0);
    return crash;
}

TASK(read_wild) { return *(volatile long *)(zero + 24); }
TASK(jump_wild) { return ((orbit_entry)zero)(NULL, NULL); }
TASK(recurse) { return zero ? 0 : recurse(&arg, NULL) + zero; }
TASK(divide) { return 100 / zero; }
TASK(trap) { __builtin_trap(); }
TASK(halt) {
    __asm__ volatile("hlt");
    return 0;
}
TASK(break_here) {
    __asm__ volatile("int3");
    return 0;
}
TASK(assert_wrongly) {
    assert(zero == 42);
    return 0;
}
TASK(terminate) { return raise(SIGTERM); }
TASK(leave) { exit(3); }
TASK(free_twice) {
    void (*volatile release)(void *) = free;
    void *block = malloc(32);
    release(block);
    release(block);
    return 0;
}
TASK(lock_twice) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_mutex_lock(&mutex);
    return pthread_mutex_lock(&mutex);
}
TASK(hoard) {
    for (char *block; (block = malloc(1 << 20));) memset(block, 1, 1 << 20);
    return 0;
}

#define FAULT(task, cause, code)                                                                   \
    { task, #task, ORBIT_CAUSE_##cause, code }

CASE(each_fault_names_its_cause_and_function) {
    const struct {
        orbit_entry task;
        const char *name;
        enum orbit_cause cause;
        int code;
    } faults[] = {
        FAULT(read_wild, BAD_READ, 0),
        FAULT(write_to_null, BAD_WRITE, 0),
        FAULT(jump_wild, BAD_JUMP, 0),
        FAULT(recurse, STACK_OVERFLOW, 0),
        FAULT(divide, ARITHMETIC, 0),
        FAULT(trap, ILLEGAL_INSTRUCTION, 0),
        FAULT(halt, PROTECTION_FAULT, 0),
        FAULT(break_here, BREAKPOINT, 0),
        FAULT(assert_wrongly, ABORT, 0),
        FAULT(terminate, SIGNAL, SIGTERM),
        FAULT(leave, EXIT, 3),
        FAULT(free_twice, INVALID_FREE, 0),
        FAULT(lock_twice, DEADLOCK, 0),
        FAULT(hoard, MEMORY_LIMIT, 0),
    };
    orbit *ob = new_orbit(0);
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_MEMORY_BYTES, 16 << 20) == 0);
    for (size_t i = 0; i < sizeof faults / sizeof *faults; i++) {
        FAILS(run(ob, faults[i].task), EOWNERDEAD);
        CHECK(last_crash().cause == faults[i].cause && last_crash().code == faults[i].code);
        SAYS(faults[i].name);
        CHECK(run(ob, seven) == 7);
    }
}

CASE(a_crash_is_also_data) {
    orbit *ob = new_orbit(0);
    orbit_frame frame;
    FAILS(run(ob, read_wild), EOWNERDEAD);
    const orbit_crash crash = last_crash();
    CHECK(crash.has_address && crash.address == (void *)24 && !crash.in_init && !*crash.message);
    CHECK(crash.depth > 0 && crash.backtrace[0] - (uintptr_t)read_wild < 100);
    CHECK(orbit_last_frame(0, &frame, sizeof frame) == 0 && frame.address == crash.backtrace[0]);
    CHECK(strcmp(frame.function, "read_wild") == 0 && strstr(frame.file, "crashes.c"));
    CHECK(frame.line > 0 && strstr(frame.module, "crashes") && errno == EOWNERDEAD);
    FAILS(orbit_last_frame(99, &frame, sizeof frame), ENOENT);
    FAILS(orbit_last_frame(0, NULL, sizeof frame), EINVAL);
    SAYS("read_wild");

    FAILS(run(ob, assert_wrongly), EOWNERDEAD);
    CHECK(strstr(last_crash().message, "zero == 42") && !last_crash().has_address);
    FAILS(run(NULL, seven), EINVAL);
    FAILS(orbit_last_crash(&(orbit_crash){.depth = 0}, sizeof(orbit_crash)), ENOENT);
}

CASE(a_frame_is_never_named_after_a_neighbour) {
    orbit_frame frame;
    FAILS(run(new_orbit(0), assert_wrongly), EOWNERDEAD);
    for (size_t i = 0; orbit_last_frame(i, &frame, sizeof frame) == 0; i++) {
        Dl_info exported;
        CHECK(dladdr((void *)frame.address, &exported));
        if (strstr(frame.module, "libc.so") && !frame.file)
            CHECK((frame.function != NULL) == (exported.dli_sname != NULL));
    }
}

static long bytes_read(void) {
    long count = -1;
    FILE *io = fopen("/proc/thread-self/io", "r");
    CHECK(io && fscanf(io, "rchar: %ld", &count) == 1);
    fclose(io);
    return count;
}

CASE(files_are_read_only_when_the_words_are_asked_for) {
    orbit *ob = new_orbit(0);
    const long before = bytes_read();
    FAILS(run(ob, read_wild), EOWNERDEAD);
    CHECK(last_crash().depth > 0 && bytes_read() - before < 1000);
    SAYS("read_wild");
    CHECK(bytes_read() - before > 1000);
}

CASE(an_area_that_the_call_did_not_name_is_a_fault) {
    long *value = orbit_alloc(orbit_area_create(0, NULL), sizeof *value);
    FAILS(orbit_call(new_orbit(0), 0, NULL, read_long, &value, sizeof value), EOWNERDEAD);
    CHECK(last_crash().cause == ORBIT_CAUSE_AREA_NOT_NAMED && last_crash().address == value);
}

CASE(a_deadline_stops_the_task_and_tells_where) {
    orbit *ob = new_orbit(0);
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_TIMEOUT_MS, 300) == 0);
    FAILS(run(ob, sleep_for_ever), ETIMEDOUT);
    CHECK(last_crash().cause == ORBIT_CAUSE_TIMEOUT && stats_of(ob).timeouts == 1);
    SAYS("sleep_for_ever");
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_TIMEOUT_MS, 0) == 0 && run(ob, seven) == 7);
}

static void *broken_init(void) { abort(); }

CASE(a_crash_in_init_fails_the_call) {
    FAILS(run(orbit_create("broken", seven, broken_init), NULL), EOWNERDEAD);
    CHECK(last_crash().in_init);
    SAYS("broken_init");
}

static void *fail_otherwise(void *unused) {
    FAILS(orbit_destroy(NULL), EINVAL);
    return unused;
}

CASE(each_thread_has_its_own_last_failure) {
    pthread_t thread;
    FAILS(run(new_orbit(0), divide), EOWNERDEAD);
    CHECK(pthread_create(&thread, NULL, fail_otherwise, NULL) == 0);
    CHECK(pthread_join(thread, NULL) == 0 && last_crash().cause == ORBIT_CAUSE_ARITHMETIC);
}
