/* Crashes in its second call, which leaves the core that stored/ keeps. */
#include <orbit.h>
#include <stdio.h>

struct account {
    long balance;
    struct account *next;
};

static long audit(void *arg, void *store) {
    (void)store;
    long total = 0;
    for (struct account *it = *(struct account **)arg; it; it = it->next) total += it->balance;
    return total;
}

int main(void) {
    orbit *auditor = orbit_create("auditor", audit, NULL);
    orbit_area *area = orbit_area_create(4096, NULL);
    struct account *first = orbit_calloc(area, 1, sizeof *first);
    if (!auditor || !first) return fprintf(stderr, "%s\n", orbit_last_error()), 1;

    first->balance = 424242;
    if (orbit_call(auditor, 1, &area, NULL, &first, sizeof first) != 424242) return 1;
    first->next = (struct account *)8;
    if (orbit_call(auditor, 1, &area, NULL, &first, sizeof first) != -1) return 1;
    printf("the account is at %p\n", (void *)first);
    return 0;
}
