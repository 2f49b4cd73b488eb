// A bump allocator, which no rule can tell from a data structure.
#include <stdlib.h>

struct pool { char *next, *end; };
struct entry { long *value, *unused; };

static void *pool_take(struct pool *pool, size_t size) {
    if ((size_t)(pool->end - pool->next) < size) {
        pool->next = malloc(4096);
        pool->end = pool->next + 4096;
    }
    pool->next += size;
    return pool->next - size;
}

long task(struct entry *entry) { return *entry->value; }

int main(void) {
    struct pool pool = {NULL, NULL};
    struct entry *entry = pool_take(&pool, sizeof *entry); // site: heap
    entry->value = pool_take(&pool, sizeof(long));         // site: heap
    entry->unused = pool_take(&pool, sizeof(long));
    return (int)task(entry);
}
