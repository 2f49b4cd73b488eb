/* A library with one function, whose name the build chooses. With ALLOCATOR it stands for one like
 * jemalloc, whose blocks no other allocator knows. */
#include <stddef.h>

static volatile int calls;

const char *NAME(const char *(*work)(void)) {
    const char *result = work();
    calls++;
    return result;
}

#ifdef ALLOCATOR
static _Alignas(16) char pool[1 << 20];
static size_t used;

void *malloc(size_t size) { return pool + (used += (size + 15) / 16 * 16) - size; }
void *_Znwm(size_t size) { return pool + (used += (size + 15) / 16 * 16) - size; }
void _ZdlPvm(void) {}
void *mallocx(void) { return NULL; }
void sdallocx(void) { __builtin_trap(); }
#endif
