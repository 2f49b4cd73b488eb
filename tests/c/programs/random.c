/* Random generators, and the two signs by which they notice a new process. */
#include "draws.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <time.h>

enum { PAGE = 4096 };

static long from_getrandom(void) {
    long value = 0;
    CHECK(getrandom(&value, sizeof value, 0) == sizeof value);
    return value;
}

static long from_arc4random(void) { return (long)arc4random() << 31 ^ arc4random(); }

CASE(getrandom_never_repeats) { never_repeats(from_getrandom, NULL); }
CASE(arc4random_never_repeats) { never_repeats(from_arc4random, NULL); }

static ssize_t (*vdso_getrandom)(void *, size_t, unsigned, void *, size_t);
static void *vdso_state;
static struct { unsigned size, protection, flags, reserved[13]; } vdso_needs;

/* As glibc 2.41 does, it makes the system call where the vDSO has no such function. */
static long from_vdso(void) {
    long value = 0;
    if (!vdso_getrandom) return from_getrandom();
    CHECK(vdso_getrandom(&value, sizeof value, 0, vdso_state, vdso_needs.size) == sizeof value);
    return value;
}

CASE(the_vdsos_getrandom_never_repeats) {
    void *vdso = dlopen("linux-vdso.so.1", RTLD_LAZY | RTLD_NOLOAD);
    vdso_getrandom = (__typeof__(vdso_getrandom))dlsym(vdso, "__vdso_getrandom");
    if (vdso_getrandom) {
        CHECK(vdso_getrandom(NULL, 0, 0, &vdso_needs, ~0UL) == 0);
        vdso_state = mmap(NULL, PAGE, (int)vdso_needs.protection, (int)vdso_needs.flags, -1, 0);
    }
    never_repeats(from_vdso, NULL);
}

static long *counter;

/* OpenSSL's way. */
static long reseeded_by_pid(void) {
    static pid_t seeded_in;
    if (seeded_in != getpid()) seeded_in = getpid(), *counter = from_getrandom();
    return ++*counter;
}

/* BoringSSL's way. */
static long reseeded_when_wiped(void) {
    if (*counter == 0) *counter = from_getrandom();
    return ++*counter;
}

static long *new_pages(size_t count) {
    return mmap(NULL, count * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static long *wiped(long *page) {
    CHECK(madvise(page, PAGE, MADV_WIPEONFORK) == 0);
    return page;
}

CASE(a_generator_that_watches_its_pid_never_repeats) {
    counter = calloc(1, sizeof *counter);
    never_repeats(reseeded_by_pid, NULL);
}

CASE(a_generator_in_a_wiped_mapping_never_repeats) {
    counter = wiped(new_pages(1));
    never_repeats(reseeded_when_wiped, NULL);
}

CASE(a_generator_in_wiped_globals_never_repeats) {
    static _Alignas(PAGE) long pages[3][PAGE / sizeof(long)];
    counter = wiped(pages[1]);
    never_repeats(reseeded_when_wiped, NULL);
}

CASE(a_generator_in_a_wiped_page_of_the_heap_never_repeats) {
    counter = wiped(memset(aligned_alloc(PAGE, PAGE), 0, PAGE));
    never_repeats(reseeded_when_wiped, NULL);
}

static long seen_at(orbit *ob, long *place) {
    return orbit_call_with(ob, ORBIT_WITH_GLOBALS, 0, NULL, read_long, &place, sizeof place);
}

CASE(only_pages_that_are_marked_now_are_wiped) {
    orbit *ob = new_orbit(0);
    long *first = new_pages(3), *middle = first + PAGE / sizeof(long);
    *first = *middle = 5;
    CHECK(seen_at(ob, middle) == 5);
    CHECK(seen_at(ob, wiped(middle)) == 0 && seen_at(ob, first) == 5 && *middle == 5);
    CHECK(madvise(middle, PAGE, MADV_KEEPONFORK) == 0 && seen_at(ob, middle) == 5);
}

static long bytes_read(void) {
    long count = -1;
    FILE *io = fopen("/proc/self/io", "r");
    CHECK(io && fscanf(io, "rchar: %ld", &count) == 1 && fclose(io) == 0);
    return count;
}

CASE(borrowing_more_of_a_mapping_reads_no_list_of_mappings) {
    orbit *ob = new_orbit(0);
    char *place = (char *)new_pages(64);
    CHECK(orbit_call(ob, 0, NULL, read_long, &place, sizeof place) == 0);
    const long before = bytes_read();
    for (int i = 1; i < 64; i++)
        CHECK((place += PAGE, orbit_call(ob, 0, NULL, read_long, &place, sizeof place)) == 0);
    CHECK(bytes_read() - before < 1024);
}

CASE(an_area_refuses_the_mark) {
    long *block = orbit_alloc(orbit_area_create(1 << 20, 0), 2UL * PAGE);
    FAILS(madvise((char *)block + (-(size_t)block & (PAGE - 1)), PAGE, MADV_WIPEONFORK), EINVAL);
}

TASK(use_own_pid) {
    char path[64];
    clockid_t clock = 0;
    struct timespec time;
    snprintf(path, sizeof path, "/proc/%d/status", getpid());
    CHECK(close(open(path, O_RDONLY)) == 0 && kill(getpid(), 0) == 0);
    CHECK(clock_getcpuclockid(getpid(), &clock) == 0 && clock_gettime(clock, &time) == 0);
    return getpid();
}

CASE(a_tasks_pid_names_the_task_and_no_process) {
    orbit *ob = new_orbit(0);
    const long pid = run(ob, use_own_pid);
    CHECK(pid > 0 && run(ob, use_own_pid) == pid);
    FAILS(kill((pid_t)pid, 0), ESRCH);
}
