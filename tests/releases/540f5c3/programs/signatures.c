/* The paper's interface, whose types must never change. It only has to compile. */
#include <orbit.h>

typedef long (*entry)(void *, void *);
typedef void *(*init)(void);
typedef struct orbit_area area;
typedef struct orbit_future future;
typedef struct orbit_update update;
typedef struct orbit_record record;

#define HAS(result, function, parameters) result(*is_##function) parameters = function

HAS(const char *, orbit_last_error, (void));
HAS(bool, orbit_is_inside, (void));
HAS(struct orbit *, orbit_create, (const char *, entry, init));
HAS(orbit *, orbit_create_with, (const char *, entry, init, unsigned));
HAS(int, orbit_set_limit, (orbit *, enum orbit_limit, uint64_t));
HAS(int, orbit_grant_fd, (orbit *, int));
HAS(int, orbit_allow_modify, (orbit *, void *, size_t));
HAS(int, orbit_destroy, (orbit *));
HAS(area *, orbit_area_create, (size_t, orbit *));
HAS(area *, orbit_area_create_with, (size_t, orbit *, unsigned));
HAS(int, orbit_area_settle, (area *));
HAS(int, orbit_area_destroy, (area *));
HAS(void *, orbit_alloc, (area *, size_t));
HAS(void *, orbit_calloc, (area *, size_t, size_t));
HAS(void *, orbit_realloc, (area *, void *, size_t));
HAS(void, orbit_free, (area *, void *));
HAS(long, orbit_call, (orbit *, size_t, area **, entry, void *, size_t));
HAS(future *, orbit_call_async, (orbit *, int, size_t, area **, entry, void *, size_t));
HAS(int, orbit_future_get, (future *, long *));
HAS(int, orbit_future_wait, (future *, int, long *));
HAS(int, orbit_future_fd, (future *));
HAS(int, orbit_future_cancel, (future *));
HAS(void, orbit_future_free, (future *));
HAS(update *, orbit_update_create, (void));
HAS(void *, orbit_update_add_data, (update *, const void *, size_t));
HAS(int, orbit_update_add_modify, (update *, void *, const void *, size_t));
HAS(int, orbit_update_add_operation, (update *, void (*)(void *), void *, size_t));
HAS(long, orbit_push, (update *, future *));
HAS(future *, orbit_current_future, (void));
HAS(long, pull_orbit, (future *, update *));
HAS(const record *, orbit_update_first, (const update *));
HAS(const record *, orbit_update_next, (const update *, const record *));
HAS(int, orbit_apply, (update *));
HAS(void, orbit_update_release, (update *));
