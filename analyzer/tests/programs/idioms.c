// The ways in which C programs disguise a pointer. Each ends in a number that the task reads.
#include <stdarg.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

struct link { struct link *next; };
struct item { long *number; struct link link; };
struct base { int kind; };
struct derived { struct base base; long *number; };
struct header { int kind; long *number; };
struct repeated { int kind; long *number; long more; };
struct pair { long *used, *unused; };
struct flexible { int count; long *numbers[]; };

static struct {
    struct link *links;
    struct base *base;
    struct header *header;
    uintptr_t tagged;
    _Atomic(long *) atomic;
    struct pair copied, *grown;
    struct flexible *flexible;
    union { long integer; long *pointer; } either;
    long *variadic, *aligned, *hooked, *cache;
    char *generic;
    size_t offset;
} roots; // site: global

static void *(*hook)(size_t) = malloc;
static void *hooked_malloc(size_t size) { return hook(size); }

static void keep_last(int count, ...) {
    va_list arguments;
    va_start(arguments, count);
    while (count--) roots.variadic = va_arg(arguments, long *);
    va_end(arguments);
}

long task(void) {
    if (!roots.cache) roots.cache = calloc(1, sizeof(long)); // site: task
    struct item *item = (struct item *)((char *)roots.links - offsetof(struct item, link));
    return *item->number + *((struct derived *)roots.base)->number + *roots.header->number +
           *(long *)(roots.tagged & ~(uintptr_t)1) + *atomic_load(&roots.atomic) + *roots.copied.used +
           *roots.grown[1].used + *roots.flexible->numbers[2] + *roots.either.pointer + *roots.variadic +
           *roots.aligned + *roots.hooked + *roots.cache + **(long **)(roots.generic + roots.offset);
}

int main(int argc, char **argv) {
    struct item *item = malloc(sizeof *item); // site: heap
    item->number = malloc(8);                 // site: heap
    roots.links = &item->link;

    struct derived *derived = malloc(sizeof *derived); // site: heap
    derived->number = malloc(8);                       // site: heap
    roots.base = &derived->base;

    struct repeated *repeated = malloc(sizeof *repeated); // site: heap
    repeated->number = malloc(8);                         // site: heap
    roots.header = (struct header *)repeated;

    roots.tagged = (uintptr_t)malloc(8) | 1;        // site: heap
    atomic_store(&roots.atomic, (long *)malloc(8)); // site: heap

    struct pair *original = malloc(sizeof *original);
    original->used = malloc(8); // site: heap
    original->unused = malloc(8);
    roots.copied = *original;

    struct pair *small = calloc(2, sizeof *small);
    small[1].used = malloc(8); // site: heap
    small[1].unused = malloc(8);
    roots.grown = realloc(small, (size_t)argc * sizeof *small); // site: heap

    roots.flexible = malloc(sizeof *roots.flexible + strlen(argv[0]) * sizeof(long *)); // site: heap
    roots.flexible->numbers[argc] = malloc(8);                                          // site: heap

    struct pair *reached_by_offset = malloc(sizeof *reached_by_offset); // site: heap
    reached_by_offset->unused = malloc(8);                              // site: heap
    roots.generic = (char *)reached_by_offset;
    roots.offset = offsetof(struct pair, unused);

    roots.either.pointer = malloc(8);                           // site: heap
    keep_last(1, malloc(8));                                    // site: heap
    roots.hooked = hooked_malloc(8);                            // site: heap
    if (posix_memalign((void **)&roots.aligned, 64, 8)) abort(); // site: heap
    return (int)task();
}
