/* For `test` to preload: spoils a task when a file in its directory asks for that.
 *
 * A save goes wrong partway through its file if there is a file named crash, memory or cpu. The
 * slow log's orbit crashes on an entry that holds the words "spoil the slow log".
 */
#define _GNU_SOURCE
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* `serve` runs other programs first. */
__attribute__((weak)) bool orbit_is_inside(void);

static bool in_task(void) { return orbit_is_inside && orbit_is_inside(); }

static int *volatile nowhere;
static void *volatile hoard;

static void injected_fault(void) {
    if (access("crash", F_OK) == 0) *nowhere = 1;
    if (access("memory", F_OK) == 0)
        while ((hoard = malloc(1 << 20))) memset(hoard, 1, 1 << 20);
    if (access("cpu", F_OK) == 0)
        for (;;) continue;
}

size_t fwrite(const void *data, size_t size, size_t count, FILE *file) {
    static long writes;
    if (in_task() && ++writes == 20000) injected_fault();
    flockfile(file);
    count = fwrite_unlocked(data, size, count, file);
    funlockfile(file);
    return count;
}

void *memcpy(void *to, const void *from, size_t size) {
    if (in_task() && size > 30 && memmem(from, size, "\nspoil the slow log", 19)) abort();
    return mempcpy(to, from, size) - size;
}
