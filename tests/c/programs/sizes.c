/* A module that late.c opens. */
#include <malloc.h>

long task(void *arg, void *store) {
    (void)arg, (void)store;
    return (long)malloc_usable_size(malloc(100));
}
