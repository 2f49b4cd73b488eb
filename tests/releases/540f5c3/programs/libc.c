/* The C library inside tasks. This is linked in every way that a server might be. */
#include "fixtures.h"

#include <ctype.h>
#include <fcntl.h>
#include <locale.h>
#include <malloc.h>
#include <math.h>
#include <pthread.h>
#include <setjmp.h>
#include <time.h>
#include <wchar.h>

/* Runs the task in a new orbit, once more there, and again after a restart. */
static void works(orbit_entry task) {
    orbit *ob = new_orbit(0);
    CHECK(run(ob, task) == 1 && run(ob, task) == 1);
    FAILS(run(ob, write_to_null), EOWNERDEAD);
    CHECK(run(ob, task) == 1 && orbit_destroy(ob) == 0);
}

TASK(print) { return printf("%s %.1f,", "task", 2.5) == 9; }

CASE(printf_writes_once_and_leaves_the_hosts_buffer_alone) {
    int ends[2];
    char text[64] = "";
    CHECK(pipe(ends) == 0 && dup2(ends[1], 1) == 1);
    printf("host");
    works(print);
    CHECK(fflush(stdout) == 0 && read(ends[0], text, sizeof text - 1) > 0);
    CHECK(strcmp(text, "task 2.5,task 2.5,task 2.5,host") == 0);
}

static char path[] = "/tmp/orbit-stdio-XXXXXX";

TASK(use_files) {
    char *line = NULL;
    size_t size = 0;
    FILE *file = fopen(path, "w+");
    CHECK(file && fprintf(file, "first\n%d\n", 42) == 9 && fseek(file, 0, SEEK_SET) == 0);
    CHECK(getline(&line, &size, file) == 6 && fgets(line, 4, file) && strtol(line, NULL, 10) == 42);
    free(line);
    return fclose(file) == 0;
}

CASE(stdio_files_work) {
    char text[16] = "";
    const int fd = mkstemp(path);
    works(use_files);
    CHECK(unlink(path) == 0 && read(fd, text, 15) == 9 && strcmp(text, "first\n42\n") == 0);
}

static char *hosts_block;
static void *(*volatile saved_malloc)(size_t);

TASK(allocate) {
    void *blocks[] = {aligned_alloc(64, 128), memalign(256, 10), valloc(1), pvalloc(1), NULL};
    const size_t alignments[] = {64, 256, 4096, 4096, 1 << 16};
    CHECK(posix_memalign(&blocks[4], 1 << 16, 100) == 0);
    for (int i = 0; i < 5; i++) {
        CHECK(blocks[i] && (uintptr_t)blocks[i] % alignments[i] == 0);
        free(blocks[i]);
    }
    char *volatile text = calloc(100, 1);
    CHECK(text[99] == 0 && malloc_usable_size(text) >= 100);
    text[0] = 'x';
    text = reallocarray(text, 1 << 20, 4);
    CHECK(text[0] == 'x');
    free(text);
    free(saved_malloc(10));

    char *joined = NULL;
    hosts_block = realloc(hosts_block, 5000);
    CHECK(asprintf(&joined, "%s!", hosts_block) == 5 && strcmp(joined, "host!") == 0);
    free(joined);
    volatile size_t too_much = SIZE_MAX / 2;
    FAILS_NULL(saved_malloc(too_much), ENOMEM);
    return 1;
}

CASE(malloc_and_its_aligned_forms_work) {
    hosts_block = strdup("host");
    saved_malloc = malloc;
    works(allocate);
    CHECK(strcmp(hosts_block, "host") == 0);
    free(hosts_block);
}

static int compare(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

TASK(sort) {
    int numbers[5003];
    for (int i = 0; i < 5003; i++) numbers[i] = i * 31 % 5003;
    qsort(numbers, 5003, sizeof *numbers, compare);
    for (int i = 0; i < 5003; i++) CHECK(numbers[i] == i);
    return lround(pow(numbers[2], numbers[10])) == 1024;
}

CASE(qsort_and_libm_work) { works(sort); }

TASK(decode_utf8) {
    wchar_t wide[4];
    CHECK(toupper('a') == 'A' && strcmp(localeconv()->decimal_point, ".") == 0);
    return mbstowcs(wide, "\xc3\xa9", 4) == 1 && wide[0] == 0xe9;
}
TASK(choose_locale) { return setlocale(LC_ALL, "C.UTF-8") && decode_utf8(NULL, NULL); }

CASE(a_task_can_choose_a_locale_or_use_the_hosts) {
    works(choose_locale);
    CHECK(strcmp(setlocale(LC_ALL, NULL), "C") == 0 && setlocale(LC_ALL, "C.UTF-8"));
    works(decode_utf8);
}

TASK(tell_time) {
    const time_t moment = 86400;
    struct tm parts;
    char text[32];
    CHECK(localtime_r(&moment, &parts) && strftime(text, sizeof text, "%F %R %Z", &parts));
    return strcmp(text, "1970-01-02 03:00 ABC") == 0 && time(NULL) > moment;
}

CASE(localtime_works_before_and_after_the_host_has_used_it) {
    CHECK(setenv("TZ", "ABC-3", 1) == 0);
    works(tell_time);
    CHECK(tell_time(NULL, NULL));
    works(tell_time);
}

TASK(read_environment) {
    CHECK(setenv("SET_BY_TASK", "1", 1) == 0 && getenv("SET_BY_TASK"));
    const char *value = getenv("SET_BY_HOST");
    return value && strcmp(value, "yes") == 0;
}

CASE(the_environment_is_a_copy) {
    CHECK(setenv("SET_BY_HOST", "yes", 1) == 0);
    works(read_environment);
    CHECK(getenv("SET_BY_TASK") == NULL);
}

TASK(cause_errno) {
    FAILS(open("/dev/null/nothing", O_RDONLY), ENOTDIR);
    return strcmp(strerror(errno), "Not a directory") == 0;
}

CASE(errno_is_the_tasks_own) { works(cause_errno); }

static _Thread_local long local = 10;
TASK(count_locally) { return ++local; }

static void *create_on_a_thread(void *unused UNUSED) {
    local = 20;
    return new_orbit(0);
}

CASE(thread_locals_are_copies_of_the_creators) {
    pthread_t thread;
    void *ob = NULL;
    CHECK(pthread_create(&thread, NULL, create_on_a_thread, NULL) == 0);
    CHECK(pthread_join(thread, &ob) == 0);
    CHECK(run(ob, count_locally) == 21 && run(ob, count_locally) == 22);
    CHECK(run(new_orbit(0), count_locally) == 11 && local == 10);
}

static int initialized;
static void initialize(void) { initialized++; }

TASK(take_locks) {
    static pthread_mutex_t plain = PTHREAD_MUTEX_INITIALIZER;
    static pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    static pthread_rwlock_t shared = PTHREAD_RWLOCK_INITIALIZER;
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    CHECK(pthread_mutex_lock(&plain) == 0 && pthread_mutex_trylock(&plain) == EBUSY);
    for (int i = 0; i < 2; i++) CHECK(pthread_mutex_lock(&recursive) == 0);
    for (int i = 0; i < 2; i++) CHECK(pthread_mutex_unlock(&recursive) == 0);
    CHECK(pthread_rwlock_wrlock(&shared) == 0 && pthread_rwlock_unlock(&shared) == 0);
    CHECK(pthread_mutex_unlock(&plain) == 0 && pthread_once(&once, initialize) == 0);
    return initialized;
}

CASE(uncontended_locks_work) { works(take_locks); }

TASK(jump) {
    static jmp_buf plain;
    static sigjmp_buf with_mask;
    if (setjmp(plain) == 0) longjmp(plain, 1);
    if (sigsetjmp(with_mask, 1) == 0) siglongjmp(with_mask, 1);
    return 1;
}

CASE(setjmp_works) { works(jump); }
