// A port that forgot one allocation.
#include <stdlib.h>
#include <string.h>

typedef struct orbit orbit;
typedef struct orbit_area orbit_area;
typedef long (*orbit_entry)(void *argbuf, void *store);
orbit *orbit_create(const char *name, orbit_entry entry, void *(*init)(void));
orbit_area *orbit_area_create(size_t init_size, orbit *ob);
void *orbit_alloc(orbit_area *area, size_t size);
void *orbit_calloc(orbit_area *area, size_t count, size_t size);
long orbit_call(orbit *ob, size_t narea, orbit_area **areas, orbit_entry func_once, void *arg, size_t argsize);

struct account { long *balance; char *name; };
struct request { struct account *account; };
struct store { long *floor; };

static orbit_area *area;
static long *floor_setting; // site: global

static void *in_area(size_t size) { return orbit_alloc(area, size); }

static void *init(void) {
    struct store *store = malloc(sizeof *store);
    store->floor = floor_setting;
    return store;
}

static long task(void *argbuf, void *store) {
    struct account *account = ((struct request *)argbuf)->account;
    return *account->balance + (long)strlen(account->name) - *((struct store *)store)->floor;
}

int main(void) {
    floor_setting = calloc(1, sizeof(long)); // site: heap
    orbit *auditor = orbit_create("auditor", task, init);
    area = orbit_area_create(4096, auditor);
    struct account *account = in_area(sizeof *account);     // site: area
    account->balance = orbit_calloc(area, 1, sizeof(long)); // site: area
    account->name = strdup("forgotten");                    // site: heap
    struct request request = {account};
    return (int)orbit_call(auditor, 1, &area, NULL, &request, sizeof request);
}
