/* What depends on glibc's internals, which differ between its versions. */
#include "fixtures.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>

static char path[] = "/tmp/orbit-streams-XXXXXX";
static FILE *hosts[3];

static FILE *opened_with_output(void) {
    FILE *file = fopen(path, "a");
    CHECK(file && fputs("12345", file) >= 0);
    return file;
}

/* Each step of `arg` opens a stream, or closes or reopens one that the host had opened. */
TASK(change_streams) {
    for (const char *step = arg; *step; step++) {
        if (*step == '+') opened_with_output();
        if (*step == '-') CHECK(fclose(opened_with_output()) == 0);
        if (*step >= '0' && *step <= '2') CHECK(fclose(hosts[*step - '0']) == 0);
        if (*step == 'r') CHECK(freopen("/dev/null", "w", hosts[1]));
        if (*step == 'e') CHECK(freopen("/dev/null", "w", stderr));
        if (*step == 'i') CHECK(freopen("/dev/null", "r", stdin));
        if (*step == 'F') CHECK(fflush(NULL) == 0);
    }
    return 0;
}

static void check_output_arrives(unsigned flags, char *steps) {
    struct stat status;
    strcpy(path + sizeof path - 7, "XXXXXX");
    const int fd = mkstemp(path);
    orbit *ob = new_orbit(flags);
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_TIMEOUT_MS, 60000) == 0);
    CHECK(orbit_call(ob, 0, NULL, change_streams, steps, strlen(steps) + 1) == 0);
    long expected = 0;
    for (const char *step = steps; *step; step++) expected += strchr("+-", *step) ? 5 : 0;
    CHECK(unlink(path) == 0 && fstat(fd, &status) == 0 && status.st_size == expected);
    CHECK(close(fd) == 0 && orbit_destroy(ob) == 0);
}

CASE(closing_or_reopening_the_hosts_streams_loses_no_output) {
    char *all[] = {"+2F", "+0+1-2F", "+r+F", "+e+i-F", "e+r2+1F"};
    for (int i = 0; i < 3; i++) CHECK((hosts[i] = fopen("/dev/null", "w")));
    for (int i = 0; i < 5; i++) check_output_arrives(ORBIT_INHERIT_FDS, all[i]);
}

CASE(reopening_a_stream_hides_no_other_from_a_fresh_orbits_flush) {
    check_output_arrives(ORBIT_FRESH, "+e+i");
}

/* Its size decides which parts of a thread's block can start a page. */
#ifndef PADDING
#define PADDING 16
#endif
__thread char padding[PADDING];

TASK(ask_for_the_processor) { return sched_getcpu() >= 0; }
static void *create(void *unused UNUSED) { return new_orbit(0); }

CASE(an_orbit_has_all_of_its_creators_block_wherever_that_lies) {
    const size_t size = 1 << 20;
    for (size_t shift = 0; shift < 4096; shift += 64) {
        void *ob = NULL, *stack = mmap(NULL, size, 3, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        pthread_attr_t attributes;
        pthread_t thread;
        CHECK(pthread_attr_init(&attributes) == 0);
        CHECK(pthread_attr_setstack(&attributes, stack, size - shift) == 0);
        CHECK(pthread_create(&thread, &attributes, create, NULL) == 0);
        CHECK(pthread_join(thread, &ob) == 0 && mprotect(stack, size, PROT_NONE) == 0);
        CHECK(run(ob, ask_for_the_processor) == 1 && orbit_destroy(ob) == 0);
    }
}

/* Pointers that the host took lead past every slot, to the functions' own instructions. */
static const char *const allocators[] = {"malloc", "valloc",   "pvalloc",
                                         "calloc", "memalign", "aligned_alloc"};
static void *(*allocate[6])(size_t, size_t);
static void (*release[3])(void *, size_t, size_t);

TASK(allocate_in_every_way) {
    for (int i = 0; i < 6; i++) {
        for (int j = 0; j < 3; j++) {
            void *block = allocate[i](64, 64);
            CHECK((uintptr_t)block >> 40 == (uintptr_t)&block >> 40);
            if (release[j]) release[j](block, 64, 64);
        }
    }
    return 1;
}

CASE(every_entry_of_the_allocator_leads_to_the_orbits_heap) {
    const char *names[] = {"free", "free_sized", "free_aligned_sized"};
    for (int i = 0; i < 6; i++) *(void **)&allocate[i] = dlsym(RTLD_DEFAULT, allocators[i]);
    for (int i = 0; i < 3; i++) *(void **)&release[i] = dlsym(RTLD_DEFAULT, names[i]);
    CHECK(run(new_orbit(ORBIT_REFUSE_BORROWING), allocate_in_every_way) == 1);
}

static void *draw(void *result) {
    uint64_t first = 0, second = 0;
    CHECK(getrandom(&first, 8, 0) == 8);
    arc4random_buf(&second, 8);
    CHECK(first != second && arc4random_uniform(1000) < 1000);
    return result;
}

TASK(draw_on_two_threads) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, draw, NULL) == 0 && pthread_join(thread, NULL) == 0);
    return draw(NULL) == NULL;
}

/* From 2.41 on, glibc keeps a pool of generators' states in a mapping of its own. */
CASE(random_numbers_need_none_of_the_hosts_memory) {
    CHECK(draw_on_two_threads(NULL, NULL));
    CHECK(run(new_orbit(ORBIT_REFUSE_BORROWING), draw_on_two_threads) == 1);
}
