/* Redis's own headers, for the parts that are bound to one version. They run on the main thread. */
#ifndef GLUE_REDIS_H
#define GLUE_REDIS_H

#pragma GCC visibility push(default)
#include <server.h>

#include <slowlog.h>

struct redisCommand *lookupCommandByCStringLogic(dict *commands, const char *name);

#include <orbit_heap.h>
#pragma GCC visibility pop

#include "glue.h"

#endif
