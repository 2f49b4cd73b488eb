/* What the two modules share. Include it after APLOG_USE_MODULE. */
#ifndef SUPPORT_H
#define SUPPORT_H

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include <httpd.h>

#include <apr_strings.h>
#include <http_config.h>
#include <http_log.h>

#include <orbit.h>

/* Logs this thread's last orbit failure, one entry for each of its lines. */
static inline void log_orbit_failure(const server_rec *server, const char *what) {
    enum { MOST_LINES = 16 };
    static _Atomic uintptr_t last_place;
    orbit_crash crash;
    /* A backtrace is read from debug information, which a client must not make us repeat. */
    if (orbit_last_crash(&crash, sizeof crash) == 0 && crash.depth > 0 &&
        atomic_exchange(&last_place, crash.backtrace[0]) == crash.backtrace[0]) {
        ap_log_error(APLOG_MARK, APLOG_ERR, 0, server, "%s: the task failed again at that place",
                     what);
        return;
    }
    const char *line = orbit_last_error();
    for (int n = 0; *line && n < MOST_LINES; n++) {
        size_t length = strcspn(line, "\n");
        ap_log_error(APLOG_MARK, APLOG_ERR, 0, server, "%s: %.*s", what, (int)length, line);
        line += length + (line[length] == '\n');
    }
}

/* For post_config, which runs in the parent while it is root. Children inherit the open KVM. */
static inline int open_kvm(const server_rec *server) {
    if (orbit_prepare() == 0) return OK;
    log_orbit_failure(server, "cannot start");
    return HTTP_INTERNAL_SERVER_ERROR;
}

/* For a directive of the whole server that takes a number from 1 to most. Returns its complaint. */
static inline const char *parse_setting(cmd_parms *cmd, const char *text, int most, int *setting) {
    char *end;
    long value = strtol(text, &end, 10);
    if (*end || value < 1 || value > most)
        return apr_psprintf(cmd->pool, "%s takes a number from 1 to %d", cmd->cmd->name, most);
    *setting = (int)value;
    return ap_check_cmd_context(cmd, GLOBAL_ONLY);
}

static inline orbit_area *small_area(size_t size, unsigned flags) {
    orbit_area_options options = {.init_size = size, .reserve = 1 << 30, .flags = flags};
    return orbit_area_create_from(&options, sizeof options);
}

/* A task and its orbit, which lasts as long as the child. */
struct task {
    const char *name;
    orbit_entry entry;
    uint64_t timeout_ms;
    orbit *orbit;
    bool started;
    _Atomic unsigned long calls;
    _Atomic unsigned long largest_area;
    const server_rec *server;
};

/* The prefork MPM runs this in a signal handler, so the orbit is left to end with the process. */
static inline apr_status_t log_totals(void *data) {
    struct task *task = data;
    ap_log_error(APLOG_MARK, APLOG_INFO, 0, task->server, "%s: %lu calls on %lu bytes", task->name,
                 task->calls, task->largest_area);
    return APR_SUCCESS;
}

/* For child_init. Returns task->started. */
static inline bool start_task(struct task *task, apr_pool_t *child, const server_rec *server) {
    task->server = server;
    apr_pool_cleanup_register(child, task, log_totals, apr_pool_cleanup_null);
#ifdef TASK_INLINE /* the benchmark's baseline */
    return task->started = true;
#endif
    orbit_options options = {
        .name = task->name,
        .entry = task->entry,
        .timeout_ms = task->timeout_ms,
        .memory_bytes = 64 << 20,
    };
    task->orbit = orbit_create_from(&options, sizeof options);
    /* The calls are far apart, so spinning would only take a core from the child's threads. */
    task->started = task->orbit && orbit_set_limit(task->orbit, ORBIT_LIMIT_POLLING_US, 0) == 0;
    return task->started;
}

/* Calls the task on one area, waits, and applies its updates. Returns 0, or -1 for a failure. */
static inline int run_task(struct task *task, orbit_area *area, void *argument, size_t size) {
    orbit_area_stats stats;
    if (orbit_area_get_stats(area, &stats, sizeof stats) == 0 && stats.size > task->largest_area)
        task->largest_area = stats.size;
    task->calls++;
#ifdef TASK_INLINE
    return task->entry(argument, NULL) == 0 ? 0 : -1;
#endif
    orbit_future *future = orbit_call_async(task->orbit, 0, 1, &area, NULL, argument, size);
    if (!future) return -1;
    /* The result comes first, which spares the orbit an exit to announce its update. */
    long result = -1;
    orbit_future_get(future, &result);
    orbit_update update;
    while (result == 0 && pull_orbit(future, &update) == 1) {
        result = orbit_apply(&update);
        orbit_update_release(&update);
    }
    orbit_future_free(future);
    return result == 0 ? 0 : -1;
}

#endif
