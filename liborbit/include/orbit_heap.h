/* The program's whole heap as an area.
 *
 * Link with -lorbit_malloc in the place of -lorbit, or preload liborbit_malloc.so. Everything from
 * malloc and new then lies in one area. Name it in a call with ORBIT_WITH_GLOBALS, and the task
 * sees the heap and the globals as a child of fork() would. Failures are as in orbit.h.
 */
#ifndef ORBIT_HEAP_H
#define ORBIT_HEAP_H

#include "orbit.h"

#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A program that links with -lorbit, and may be given the library by LD_PRELOAD, defines
 * ORBIT_HEAP_OPTIONAL. Without the library these functions are then null pointers. */
#ifdef ORBIT_HEAP_OPTIONAL
#pragma weak orbit_heap
#pragma weak orbit_heap_thaw
#pragma weak orbit_fork
#pragma weak orbit_fork_prepare
#pragma weak orbit_fork_set_log
#endif

/* The heap's area. The handle is always the same: do not destroy it, or pass it to orbit_alloc.
 * NULL if the area could not be made, in which case glibc's allocator serves the program. */
orbit_area *orbit_heap(void);

/* Works for about a millisecond on giving back what finished snapshots cost. Returns 1 if that is
 * complete, and 0 if not, as while a call holds a snapshot or a forked child lives.
 * orbit_area_settle does it all at once.
 *
 * Where there is a hold on writers, the heap also thaws by itself, and this function is safe
 * whichever thread writes. Where there is none, the caller promises that meanwhile no other thread
 * of the program and no signal handler writes the heap, allocates or frees. Such a write could be
 * lost, and under any hold so could a read with O_DIRECT that is in flight.
 * Called on a stack that came from malloc, it makes no progress. */
int orbit_heap_thaw(void);

/* As fork(), but the child is an orbit on a snapshot of the heap, and no process is made. It
 * returns 0 there. The parent gets an id that the wait functions, kill and sigqueue accept, and
 * that no process has. If the child could not be as after fork(), it returns -1 and sets errno, and
 * orbit_last_error says why. docs/fork.md lists the differences and the limits. */
pid_t orbit_fork(void);

/* Does now what would make the first orbit_fork slow, by running a child that nobody hears of. A
 * daemon calls it once it has become one. Returns 0, or -1 if orbit_fork would fail. */
int orbit_fork_prepare(void);

/* Has log take the reports about later children, such as a crash with its backtrace, in the place
 * of their standard error. It runs on a thread of Orbit's, or in exit, before the child can be
 * waited for. NULL undoes this. */
void orbit_fork_set_log(void (*log)(pid_t child, const char *text, void *context), void *context);

#ifdef __cplusplus
}
#endif
#endif
