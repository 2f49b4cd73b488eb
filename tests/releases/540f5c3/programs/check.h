/* Test cases, and the main function that runs each in a process of its own.
 *
 * With arguments, the program runs only the cases of those names. A check that fails in a task
 * aborts it, so its call fails in the host. */
#ifndef CHECK_H
#define CHECK_H

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <orbit.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

/* A program that is not linked with liborbit defines this itself. */
#ifndef EXPLANATION
#define EXPLANATION orbit_last_error()
#endif

#define CHECK(condition) ((condition) ? (void)0 : check_failed(__FILE__, __LINE__, #condition))
/* The call gives `failure`, which is NULL or -1, and sets errno to `number`. */
#define REFUSED(call, failure, number) CHECK((errno = 0, (call) == (failure) && errno == (number)))
#define FAILS(call, number) REFUSED(call, -1, number)
#define FAILS_NULL(call, number) REFUSED(call, NULL, number)
#define SAYS(words) CHECK(strstr(orbit_last_error(), words))

#define UNUSED __attribute__((unused))
#define TASK(name) static long name(UNUSED void *arg, UNUSED void *store)

#define CASE(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void add_##name(void) {                                    \
        cases[case_count].title = #name;                                                           \
        cases[case_count++].run = name;                                                            \
    }                                                                                              \
    static void name(void)

static struct {
    const char *title;
    void (*run)(void);
} cases[64];
static int case_count;

__attribute__((noreturn)) static void check_failed(const char *file, int line, const char *text) {
    const int number = errno;
    fprintf(stderr, "%s:%d: failed: %s\nerrno %d; %s\n", file, line, text, number, EXPLANATION);
    abort();
}

/* A loop count, which is smaller under emulation. */
UNUSED static int rounds(int count) { return getenv("ORBIT_TEST_SMALL") ? count / 50 + 1 : count; }

/* Whether `body` returns, in a forked child. */
static bool passes_in_child(void (*body)(void)) {
    fflush(NULL);
    const pid_t child = fork();
    if (child == 0) {
        alarm(120);
        body();
        exit(0);
    }
    int status = -1;
    return child > 0 && waitpid(child, &status, 0) == child && status == 0;
}

int main(int argc, char **argv) {
    int passed = 0, failed = 0;
    for (int i = 0; i < case_count; i++) {
        bool wanted = argc == 1;
        for (int j = 1; j < argc; j++) wanted |= strcmp(argv[j], cases[i].title) == 0;
        if (!wanted) continue;
        const bool ok = passes_in_child(cases[i].run);
        printf("%s %s\n", ok ? "ok" : "FAILED", cases[i].title);
        ++*(ok ? &passed : &failed);
    }
    printf("%d passed, %d failed\n", passed, failed);
    return failed > 0 || passed == 0;
}

#endif
