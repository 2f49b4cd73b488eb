/* What the parts of the glue share.
 *
 * The saves are `orbit-vmm run`'s work. The glue adds what Redis expects of its log and allocator,
 * by way of a few functions that every version exports. Only slowlog.c and version.c need headers,
 * and they are left out for a version that they were not written for.
 */
#ifndef GLUE_H
#define GLUE_H

#include <orbit_heap.h>

/* A function that takes the place of a library's. */
#define INTERPOSED __attribute__((visibility("default")))
#define OPTIONAL __attribute__((weak))

/* start.c */
enum { NOTICE = 2, WARNING = 3 };
__attribute__((format(printf, 2, 3))) void say(int level, const char *format, ...);
_Noreturn void refuse_to_start(const char *reason);

/* memory.c */
void memory_start(void);
/* The longest step of a thaw that has ended since this was last asked, in microseconds, or 0. */
uint64_t memory_take_thaw(void);

/* version.c */
OPTIONAL void move_to_saving_cpus(void);

/* slowlog.c */
OPTIONAL void slowlog_start(void);
void slowlog_tick(void);

#endif
