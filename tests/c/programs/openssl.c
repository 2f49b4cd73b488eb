/* OpenSSL's generators. It is linked with liborbit_malloc.so if WHOLE_HEAP is defined. */
#include "draws.h"

#include <openssl/rand.h>
#ifdef WHOLE_HEAP
#include <orbit_heap.h>
#define HEAP orbit_heap()
#else
#define HEAP NULL
#endif

static long from_openssl(void) {
    long value = 0;
    CHECK(RAND_bytes((unsigned char *)&value, sizeof value) == 1);
    return value;
}

CASE(openssl_never_repeats) { never_repeats(from_openssl, HEAP); }
