/* What the parts of the glue share.
 *
 * Calls inside redis-server cannot be interposed, so the glue gets control where Redis calls libc,
 * and then uses Redis's exported functions. Unless it says otherwise, it runs on the main thread.
 */
#ifndef GLUE_H
#define GLUE_H

#pragma GCC visibility push(default)
#include <server.h>

#include <bio.h>
#include <slowlog.h>

#include <orbit_heap.h>

struct redisCommand *lookupCommandByCStringLogic(dict *commands, const char *name);
#pragma GCC visibility pop

/* A function that takes the place of a library's. */
#define INTERPOSED __attribute__((visibility("default")))

/* start.c */
_Noreturn void refuse_to_start(const char *reason);
orbit *create_orbit(orbit_options options);
size_t symbol_size(void *address);

void save_start(void);

void slowlog_start(void);
void slowlog_tick(void);

/* memory.c */
void memory_frozen(void);
/* Returns how long the event loop may sleep, in milliseconds, which is at most timeout. */
int memory_thaw(int timeout);
void memory_tick(void);

#endif
