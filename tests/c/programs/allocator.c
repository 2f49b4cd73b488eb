/* An allocator that takes glibc's place, and knows the size of no block but its own. */
#include <stdlib.h>
#include <string.h>

#define GRAIN 64

static _Alignas(4096) char memory[256 << 20];
static size_t sizes[sizeof memory / GRAIN], used;

void *aligned_alloc(size_t alignment, size_t size) {
    if (size > sizeof memory) return NULL;
    const size_t align = alignment > GRAIN ? alignment : GRAIN;
    const size_t taken = (size + align) / GRAIN * GRAIN + GRAIN;
    const size_t first = __atomic_fetch_add(&used, taken, __ATOMIC_RELAXED);
    if (first + taken > sizeof memory) return NULL;
    const size_t start = first + -(size_t)(memory + first) % align;
    sizes[start / GRAIN] = size;
    return memory + start;
}

size_t malloc_usable_size(void *block) {
    return block ? sizes[((char *)block - memory) / GRAIN] : 0;
}

void *malloc(size_t size) { return aligned_alloc(1, size); }
void *calloc(size_t count, size_t size) { return aligned_alloc(1, count * size); }
void free(void *block) { (void)block; }

int posix_memalign(void **block, size_t alignment, size_t size) {
    return !(*block = aligned_alloc(alignment, size));
}

void *realloc(void *old, size_t size) {
    void *block = malloc(size);
    const size_t had = malloc_usable_size(old);
    return block && old ? memcpy(block, old, had < size ? had : size) : block;
}
