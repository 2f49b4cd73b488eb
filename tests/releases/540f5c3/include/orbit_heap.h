/* The program's whole heap as an area.
 *
 * Link with -lorbit_malloc in the place of -lorbit, or preload liborbit_malloc.so. Everything from
 * malloc and new then lies in one area. Name it in a call with ORBIT_WITH_GLOBALS, and the task
 * sees the heap and the globals as a child of fork() would. Failures are as in orbit.h.
 */
#ifndef ORBIT_HEAP_H
#define ORBIT_HEAP_H

#include "orbit.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A program that links with -lorbit, and may be given the library by LD_PRELOAD, defines
 * ORBIT_HEAP_OPTIONAL. Without the library these functions are then null pointers. */
#ifdef ORBIT_HEAP_OPTIONAL
#pragma weak orbit_heap
#pragma weak orbit_heap_thaw
#endif

/* The heap's area. The handle is always the same: do not destroy it, or pass it to orbit_alloc.
 * NULL if the area could not be made, in which case glibc's allocator serves the program. */
orbit_area *orbit_heap(void);

/* Works for about a millisecond on giving back what finished snapshots cost. Returns 1 if that is
 * complete, and 0 if not, as while a call holds a snapshot or a forked child lives.
 * orbit_area_settle does it all at once.
 *
 * The caller promises that meanwhile no other thread of the program and no signal handler writes
 * the heap, allocates or frees. Such a write could be lost. Orbit holds off its own threads.
 * Called on a stack that came from malloc, it makes no progress. */
int orbit_heap_thaw(void);

#ifdef __cplusplus
}
#endif
#endif
