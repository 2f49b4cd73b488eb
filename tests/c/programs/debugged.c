/* Runs under gdb, which sets breakpoints in what its tasks run. */
#define _GNU_SOURCE
#include <orbit.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static long early(const char *text) { return text[0] - '0'; }
static long late(const char *text) { return text[1] - '0'; }
static void orbit_is_warm(void) {}

static long task(void *arg, void *store) {
    (void)store;
    return early(arg) + late(arg) + strtol(arg, NULL, 10) + (strverscmp(arg, "5") > 0);
}

static long own_breakpoint(void *arg, void *store) {
    (void)store;
    if (*(const char *)arg)
        __asm__ volatile("int3");
    else
        __asm__ volatile(".byte 0xcd, 3");
    return 0;
}

static bool works(orbit *ob) { return orbit_call(ob, 0, NULL, task, "42", 3) == 49; }

static bool crashes(orbit *ob, char form) {
    orbit_crash crash;
    return orbit_call(ob, 0, NULL, own_breakpoint, &form, 1) == -1 &&
           orbit_last_crash(&crash, sizeof crash) == 0 && crash.cause == ORBIT_CAUSE_BREAKPOINT;
}

int main(void) {
    orbit *ob = orbit_create("debugged", NULL, NULL);
    bool well = ob && works(ob);
    orbit_is_warm();
    well = well && works(ob) && crashes(ob, 1) && crashes(ob, 0) && works(ob);
    well = well && early("42") + late("42") == 6;
    puts(well ? "all is well" : orbit_last_error());
    return !well;
}
