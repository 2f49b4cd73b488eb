/* Areas, their modes and their allocator. */
#include "fixtures.h"

enum { PAGE = 4096, BIG = 4 << 20 };

static orbit_area_stats figures(orbit_area *area) {
    orbit_area_stats stats;
    CHECK(orbit_area_get_stats(area, &stats, sizeof stats) == 0);
    return stats;
}

TASK(read_then_overwrite) {
    long *value = *(long **)arg;
    const long seen = *value;
    *value = -5;
    return seen;
}

CASE(every_mode_gives_exact_snapshots) {
    orbit *ob = new_orbit(0);
    for (unsigned flags = 0; flags < 7; flags += flags == 2 ? 2 : 1) {
        orbit_area *area = orbit_area_create_with(PAGE, NULL, flags);
        long *values = orbit_calloc(area, BIG, 1);
        for (long i = 1; i < 12; i++) {
            long *value = &values[i * 5000];
            *value = i;
            orbit_future *f = orbit_call_async(ob, 0, 1, &area, read_then_overwrite, &value, 8);
            *value = -i - 1;
            CHECK(finish(f) == i);
            for (int j = 0; j < 2; j++)
                CHECK(orbit_call(ob, 1, &area, read_then_overwrite, &value, 8) == -i - 1);
            CHECK(*value == -i - 1 && (i % 4 || orbit_area_settle(area) == 0));
        }
        CHECK(orbit_area_destroy(area) == 0);
    }
}

/* Whether the host writes the area's file itself, which is the state that costs nothing. */
static bool is_thawed(void *address) {
    FILE *maps = fopen("/proc/self/maps", "r");
    uintptr_t from = 0, to = 0;
    char mode[5] = "";
    while (fscanf(maps, "%lx-%lx %4s%*[^\n]", &from, &to, mode) == 3)
        if (from <= (uintptr_t)address && (uintptr_t)address < to) break;
    fclose(maps);
    return mode[3] == 's';
}

CASE(only_exclusive_areas_thaw_by_themselves) {
    orbit *ob = new_orbit(0);
    for (unsigned exclusive = 0; exclusive <= ORBIT_AREA_EXCLUSIVE; exclusive += 4) {
        orbit_area *area = orbit_area_create_with(BIG, ob, ORBIT_AREA_COW | exclusive);
        long *value = orbit_calloc(area, 1, sizeof *value);
        CHECK(orbit_call(ob, 1, &area, read_long, &value, sizeof value) == 0);
        CHECK(is_thawed(value) == (exclusive != 0));
        const struct gate gate = close_gate(ob);
        orbit_future *f = orbit_call_async(ob, 0, 1, &area, read_long, &value, sizeof value);
        *value = 1;
        CHECK(!is_thawed(value));
        open_gate(gate);
        CHECK(finish(f) == 0);
        /* Part of the work may go to the background first. */
        while (exclusive && !is_thawed(value)) orbit_free(area, orbit_alloc(area, 1));
        CHECK(is_thawed(value) == (exclusive != 0));
        CHECK(orbit_area_settle(area) == 0 && is_thawed(value) && *value == 1);
    }
}

CASE(allocation_follows_the_c_library) {
    orbit_area *area = orbit_area_create(PAGE, NULL);
    char *empty = orbit_alloc(area, 0), *text = orbit_realloc(area, NULL, 100);
    CHECK(empty && text && empty != text && (uintptr_t)text % 16 == 0);
    memset(text, 'x', 100);
    text = orbit_realloc(area, text, BIG);
    CHECK(text[0] == 'x' && text[99] == 'x' && figures(area).size >= BIG);
    CHECK((uintptr_t)text - (uintptr_t)figures(area).base < figures(area).size);
    memset(text, 'x', BIG);
    errno = EIO;
    orbit_free(area, text);
    orbit_free(area, NULL);
    CHECK(errno == EIO);
    text = orbit_calloc(area, BIG / 8, 8);
    CHECK(text[0] == 0 && memcmp(text, text + 1, BIG - 1) == 0);
    FAILS_NULL(orbit_calloc(area, SIZE_MAX / 2 + 2, 2), ENOMEM);
    FAILS_NULL(orbit_alloc(area, SIZE_MAX), ENOMEM);
    FAILS_NULL(orbit_realloc(area, text, SIZE_MAX - 64), ENOMEM);
    CHECK(orbit_realloc(area, text, 0));
}

CASE(foreign_and_freed_blocks_are_refused) {
    orbit_area *area = orbit_area_create(0, NULL), *other = orbit_area_create(0, NULL);
    char *freed = orbit_alloc(area, 64), *live = orbit_alloc(area, 64), local = 0;
    char *bad[] = {freed, live + 16, orbit_alloc(other, 64), &local};
    orbit_free(area, freed);
    for (int i = 0; i < 4; i++) {
        FAILS((orbit_free(area, bad[i]), -1), EINVAL);
        FAILS_NULL(orbit_realloc(area, bad[i], 8), EINVAL);
        SAYS("not a live allocation");
    }
}

CASE(an_area_keeps_to_its_reserve) {
    orbit_area_options options = {.reserve = 1 << 30, .unused = 1};
    FAILS_NULL(orbit_area_create_from(&options, sizeof options), EINVAL);
    options.unused = 0;
    orbit_area *area = orbit_area_create_from(&options, sizeof options);
    CHECK(figures(area).reserved == 1 << 30);
    FAILS_NULL(orbit_alloc(area, (1 << 30) + 1), ENOMEM);
    CHECK(orbit_alloc(area, 1));
    FAILS_NULL(orbit_area_create(ORBIT_MAX_RESERVE + 1, NULL), E2BIG);
    FAILS_NULL(orbit_area_create(SIZE_MAX, NULL), E2BIG);
}

CASE(snapshots_keep_to_their_limit) {
    orbit *ob = new_orbit(0);
    orbit_area_options options = {.snapshot_limit = BIG, .flags = ORBIT_AREA_COW};
    orbit_area *area = orbit_area_create_from(&options, sizeof options);
    char *bytes = orbit_alloc(area, BIG);
    close_gate(ob);
    int accepted = 0;
    do memset(bytes, ++accepted, BIG);
    while (accepted < 9 && orbit_call_async(ob, 0, 1, &area, seven, NULL, 0));
    CHECK(accepted < 9 && errno == ENOMEM && figures(area).versions > 0);
    SAYS("snapshot limit");
}

CASE(a_call_keeps_its_snapshot_of_a_destroyed_area) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(0, ob);
    long *value = orbit_alloc(area, sizeof *value);
    const struct gate gate = close_gate(ob);
    *value = 31;
    orbit_future *f = orbit_call_async(ob, 0, 1, &area, read_long, &value, sizeof value);
    CHECK(orbit_area_destroy(area) == 0);
    open_gate(gate);
    CHECK(finish(f) == 31);
}

struct block {
    orbit_area *area;
    long *value;
};

TASK(allocate_in_task) {
    const struct block *hosts = arg;
    long *own = orbit_calloc(hosts->area, 4, sizeof *own);
    CHECK(own && own[3] == 0);
    own[3] = 5;
    own = orbit_realloc(hosts->area, own, BIG);
    CHECK(own[3] == 5);
    orbit_free(hosts->area, own);
    FAILS_NULL(orbit_alloc(hosts->area, SIZE_MAX), ENOMEM);
    FAILS_NULL(orbit_alloc(NULL, 1), EINVAL);
    FAILS_NULL(orbit_realloc(hosts->area, hosts->value, 64), EINVAL);
    orbit_free(hosts->area, hosts->value);
    return *hosts->value;
}

CASE(a_task_allocates_from_its_own_heap) {
    struct block block = {.area = orbit_area_create(0, NULL)};
    block.value = orbit_alloc(block.area, sizeof(long));
    *block.value = 12;
    CHECK(orbit_call(new_orbit(0), 1, &block.area, allocate_in_task, &block, sizeof block) == 12);
    CHECK(orbit_realloc(block.area, block.value, 16));
}
