// A port that uses the forms of Orbit's functions that take options.
#include "../../../liborbit/include/orbit.h"
#include <stdlib.h>

static long task(void *argbuf, void *store) {
    (void)store;
    return **(long **)argbuf;
}

int main(void) {
    long *limit = calloc(1, sizeof *limit); // site: heap
    const orbit_options options = {.name = "auditor", .entry = task};
    orbit *auditor = orbit_create_from(&options, sizeof options);
    return (int)orbit_call_with(auditor, ORBIT_SKIP_IF_BUSY, 0, NULL, NULL, &limit, sizeof limit);
}
