/* Programs to audit: the first argument names one. The tests find lines by their comments. */
#define _GNU_SOURCE
#include <orbit.h>

#include <assert.h>
#include <errno.h>
#include <locale.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static orbit *ob;
static int gate[2];

static long load(void *arg, void *store) {
    (void)store;
    return **(long **)arg; // load
}

static long measure(void *arg, void *store) {
    (void)store;
    return (long)strlen(*(char **)arg); // measure
}

static long send_out(void *arg, void *store) {
    (void)store;
    return write(gate[1], *(char **)arg, 1); // send
}

static long scribble(void *arg, void *store) {
    (void)store;
    return **(long **)arg = 99; // scribble
}

static long load_at_gate(void *arg, void *store) {
    char byte = 0;
    return read(gate[0], &byte, 1) == 1 ? load(arg, store) : -1;
}

static long grow(void *arg, void *store) {
    (void)store;
    return *(long *)realloc(*(void **)arg, 64);
}

static long use_libc(void *arg, void *store) {
    (void)store;
    const time_t when = 0;
    struct tm parts;
    localtime_r(&when, &parts);
    return fprintf(*(FILE **)arg, "%s %s %d\n", getenv("WORD"), parts.tm_zone, (int)MB_CUR_MAX);
}

static long call(orbit_entry task, void *pointer) {
    return orbit_call(ob, 0, NULL, task, &pointer, sizeof pointer);
}

static long *new_counter(void) {
    return calloc(1, sizeof(long)); // counter
}

static void stale(void) {
    long *pair = calloc(2, sizeof(long)); // pair
    assert(call(load, pair + 1) == 0);
    pair[1] = 1;
    assert(call(load, pair + 1) == 0);
}

static void neighbours(void) {
    long *before = new_counter();
    long *fixed = calloc(1, sizeof(long)); // fixed
    long *after = new_counter();
    orbit_area *area = orbit_area_create(0, NULL);
    long *inside = orbit_calloc(area, 1, sizeof(long));
    for (int i = 1; i <= 100; i++) {
        *before = *after = *inside = i;
        assert(call(load, fixed) == 0);
        assert(orbit_call(ob, 1, &area, load, &inside, sizeof inside) == i);
    }
    free(fixed);
}

static void changed_later(void) {
    long *counter = new_counter();
    call(load, counter);
    ++*counter;
}

static void late(void) {
    long *first = calloc(1, sizeof(long));  // first
    long *second = calloc(1, sizeof(long)); // second
    long *third = calloc(1, sizeof(long));  // third
    call(load, first);
    ++*second;
    assert(call(load, second) + call(load, third) + call(load, new_counter()) == 1);
}

static void freed(void) {
    long *counter = new_counter();
    call(load, counter);
    orbit_future *last = orbit_call_async(ob, 0, 0, NULL, load_at_gate, &counter, sizeof counter);
    free(counter);
    assert(write(gate[1], "", 1) == 1 && orbit_future_get(last, NULL) == 0);
}

static void changed_before_touch(void) {
    long *counter = new_counter(), seen = 0;
    orbit_future *only = orbit_call_async(ob, 0, 0, NULL, load_at_gate, &counter, sizeof counter);
    *counter = 7;
    assert(write(gate[1], "", 1) == 1 && orbit_future_get(only, &seen) == 0 && seen == 7);
}

static void written_by_task(void) {
    long *counter = new_counter();
    assert(call(scribble, counter) == 99 && call(load, counter) == 99);
}

static void restarted(void) {
    long *counter = new_counter();
    call(load, counter);
    assert(call(load, NULL) == -1 && errno == EOWNERDEAD);
    *counter = 5;
    assert(call(load, counter) == 5);
}

static void inherited(void) {
    long *counter = new_counter();
    ob = orbit_create_with("heir", NULL, NULL, ORBIT_INHERIT_MEMORY | ORBIT_REFUSE_BORROWING);
    *counter = 5;
    assert(call(load, counter) == 0);
}

static char *format(const char *pattern, ...) {
    char *text = NULL;
    va_list arguments;
    va_start(arguments, pattern);
    assert(vasprintf(&text, pattern, arguments) > 0); // vasprintf
    va_end(arguments);
    return text;
}

static void libc_objects(void) {
    FILE *file = fdopen(gate[1], "w");
    setenv("WORD", "word", 1);
    setenv("TZ", "ABC-1", 1);
    tzset();
    assert(setlocale(LC_ALL, "C.UTF-8"));
    for (int i = 0; i < 2; i++) {
        assert(orbit_call_with(ob, i ? 0 : ORBIT_WITH_GLOBALS, 0, NULL, use_libc, &file, 8) > 0);
        fputs("the host's", file);
    }
    char *copy = strdup("copy"); // strdup
    char *printed = NULL, *line = NULL;
    size_t size = 0;
    assert(asprintf(&printed, "%d", 42) == 2);                    // asprintf
    assert(getline(&line, &size, fmemopen("line", 4, "r")) == 4); // getline
    assert(call(measure, copy) + call(measure, printed) + call(measure, line) == 10);
    assert(call(measure, format("%d", 42)) == 2);
}

static void system_call(void) {
    long *counter = new_counter();
    for (; *counter < 2; ++*counter) assert(call(send_out, counter) == 1);
}

static void forked(void) {
    int status = 0;
    if (fork() == 0) {
        closefrom(3);
        ob = orbit_create("child", NULL, NULL);
        stale();
        _exit(0);
    }
    assert(wait(&status) > 0 && status == 0);
}

static void killed(void) {
    stale();
    raise(SIGKILL);
}

static void waits(void) {
    stale();
    assert(write(STDERR_FILENO, "ready\n", 6) == 6);
    for (;;) pause();
}

static void fails(void) {
    puts("the program's own output");
    exit(42);
}

/* Each block holds one byte value, which must survive whatever happens to the others. */
static void *churn(void *start) {
    unsigned seed = (unsigned)(uintptr_t)start;
    unsigned char *blocks[32] = {0};
    size_t sizes[32] = {0};
    for (int round = 0; round < 8000; round++) {
        const int i = rand_r(&seed) % 32;
        const size_t size = (size_t)rand_r(&seed) % (round % 8 ? 200 : 20000) + 1;
        const size_t alignment = (size_t)16 << rand_r(&seed) % 11;
        size_t kept = 0;
        if (round % 4 == 0) {
            blocks[i] = realloc(blocks[i], size);
            kept = size < sizes[i] ? size : sizes[i];
        } else {
            free(blocks[i]);
            blocks[i] = round % 32 == 1 ? aligned_alloc(alignment, size) : calloc(size, 1);
            assert(round % 32 == 1 ? (uintptr_t)blocks[i] % alignment == 0 : !blocks[i][size - 1]);
        }
        assert(!kept || (blocks[i][0] == i + 1 && blocks[i][kept - 1] == i + 1));
        assert(malloc_usable_size(blocks[i]) == size);
        memset(blocks[i], i + 1, sizes[i] = size);
    }
    return NULL;
}

static void allocator(void) {
    pthread_t other;
    volatile size_t huge = SIZE_MAX / 2;
    assert(!malloc(huge) && errno == ENOMEM && !calloc(huge, 4));
    assert(pthread_create(&other, NULL, churn, (void *)1) == 0);
    churn((void *)2);
    pthread_join(other, NULL);

    assert(mprotect(valloc(4096), 4096, PROT_NONE) == 0);
    for (long i = 0; i < 3; i++) {
        long *counter = new_counter();
        *counter = i;
        assert(call(grow, counter) == i);
    }
}

int main(int argc, char **argv) {
#define CASE(name)                                                                                 \
    { #name, name }
    static const struct {
        const char *name;
        void (*run)(void);
    } cases[] = {CASE(stale),
                 CASE(neighbours),
                 CASE(changed_later),
                 CASE(freed),
                 CASE(late),
                 CASE(written_by_task),
                 CASE(changed_before_touch),
                 CASE(restarted),
                 CASE(inherited),
                 CASE(libc_objects),
                 CASE(forked),
                 CASE(system_call),
                 CASE(killed),
                 CASE(waits),
                 CASE(fails),
                 CASE(allocator)};
    assert(argc >= 2 && pipe(gate) == 0);
    ob = orbit_create(argc > 2 ? argv[2] : "checker", NULL, NULL);
    assert(ob && orbit_grant_fd(ob, gate[0]) == 0 && orbit_grant_fd(ob, gate[1]) == 0);
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        if (strcmp(cases[i].name, argv[1]) != 0) continue;
        cases[i].run();
        return 0;
    }
    return 2;
}
