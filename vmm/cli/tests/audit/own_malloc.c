/* An allocator that is linked into the program, and so comes before the audit's. */
#include <stddef.h>

extern void *__libc_malloc(size_t size);

void *malloc(size_t size) { return __libc_malloc(size); }
