/* Reports locks that are held too long. In each child the preload records holds in an area, and a
 * thread has an orbit look at a snapshot of it. That thread takes none of APR's mutexes, so it goes
 * on when the others are stuck. */
#include <httpd.h>

#include <ap_mpm.h>
#include <http_config.h>
#include <http_request.h>

APLOG_USE_MODULE(orbit_watchdog);

#include <dlfcn.h>
#include <elf.h>
#include <pthread.h>
#include <signal.h>
#include <time.h>

#include "support.h"
#include "watch.h"

enum {
    DEFAULT_LIMIT_MS = 60000,
    DEFAULT_INTERVAL_MS = 1000,
    DAY_MS = 86400000,
    OTHER_THREADS = 64 /* slots for threads that the MPM does not count */
};

static int limit_ms, interval_ms;
static record_locks_fn *record_locks;
static struct code exempt;

/* These last as long as the child, whose threads take locks until its very end. */
static struct task task = {.name = "watchdog", .entry = watch_task, .timeout_ms = 10000};
static orbit_area *area;
static struct lock_table table;
static struct findings *findings;

static void report(const server_rec *server, const struct finding *finding) {
    /* One byte back is inside the call, and so on its line. */
    const char *place = (const char *)finding->place - 1;
    Dl_info info;
    if (!dladdr(place, &info)) info = (Dl_info){.dli_fname = "?"};
    ap_log_error(APLOG_MARK, APLOG_WARNING, 0, server,
                 "thread %d has held mutex %pp for over %ld ms, with %d waiting; "
                 "taken in %s (%s+0x%lx)",
                 finding->thread, finding->mutex, (long)finding->held_ms, finding->waiters,
                 info.dli_sname ? info.dli_sname : "a private function", info.dli_fname,
                 (uintptr_t)place - (uintptr_t)info.dli_fbase);
}

static void look_once(const server_rec *server) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    struct watch_call call = {
        .slots = table.slots,
        .count = table.count,
        .now_ms = now.tv_sec * 1000 + now.tv_nsec / 1000000,
        .limit_ms = limit_ms,
        .exempt = exempt,
        .findings = findings,
    };
    findings->count = 0;
    if (run_task(&task, area, &call, sizeof call) != 0)
        log_orbit_failure(server, "the watchdog failed");
    for (int i = 0; i < findings->count && i < MAX_FINDINGS; i++) report(server, &findings->at[i]);
}

static void *watch(void *server) {
    for (bool warned = false;;) {
        apr_sleep(apr_time_from_msec(interval_ms));
        look_once(server);
        if (table.unwatched && !warned) {
            warned = true;
            ap_log_error(APLOG_MARK, APLOG_WARNING, 0, server,
                         "only the first %d threads are watched", table.count);
        }
    }
    return NULL;
}

/* ---- The child's life ---- */

static int before_configuration(apr_pool_t *conf, apr_pool_t *log, apr_pool_t *temp) {
    (void)conf, (void)log, (void)temp;
    limit_ms = DEFAULT_LIMIT_MS;
    interval_ms = DEFAULT_INTERVAL_MS;
    return OK;
}

static struct code code_of(void *function) {
    Dl_info info;
    void *symbol = NULL;
    dladdr1(function, &info, &symbol, RTLD_DL_SYMENT);
    return (struct code){(uintptr_t)function, symbol ? ((Elf64_Sym *)symbol)->st_size : 0};
}

static int after_configuration(apr_pool_t *conf, apr_pool_t *log, apr_pool_t *temp, server_rec *s) {
    (void)conf, (void)log, (void)temp;
    record_locks = dlsym(RTLD_DEFAULT, "orbit_record_locks");
    if (!record_locks) {
        ap_log_error(APLOG_MARK, APLOG_EMERG, 0, s,
                     "the lock watchdog needs liborbit_locks.so in LD_PRELOAD");
        return HTTP_INTERNAL_SERVER_ERROR;
    }
    /* It holds a mutex of the request's own for as long as the handler runs. */
    exempt = code_of(ap_process_async_request);
    return open_kvm(s);
}

static bool create_table(void) {
    int threads = 0;
    ap_mpm_query(AP_MPMQ_MAX_THREADS, &threads);
    table.count = threads + OTHER_THREADS;
    size_t slot = sizeof(struct thread_slot), size = (table.count + 1) * slot;
    /* The table is small and always being written, so a copy is the cheapest snapshot. */
    area = small_area(size, ORBIT_AREA_COPY);
    void *block = area ? orbit_calloc(area, 1, size) : NULL;
    if (!block || !(findings = orbit_calloc(area, 1, sizeof *findings))) return false;
    table.slots = (struct thread_slot *)APR_ALIGN((uintptr_t)block, slot);
    return true;
}

/* The thread blocks all signals, since the MPM expects to choose who handles them. */
static int start_thread(server_rec *server) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    int error = pthread_create(&thread, NULL, watch, server);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error ? error : pthread_detach(thread);
}

static void start_child(apr_pool_t *pool, server_rec *server) {
    if (!start_task(&task, pool, server) || !create_table()) {
        log_orbit_failure(server, "this child's locks are not watched");
        return;
    }
    int error = record_locks(&table);
    if (error || (error = start_thread(server)))
        ap_log_error(APLOG_MARK, APLOG_ERR, error, server, "this child's locks are not watched");
}

/* ---- Configuration ---- */

static const char *set_time(cmd_parms *cmd, void *directory, const char *text) {
    (void)directory;
    return parse_setting(cmd, text, DAY_MS, cmd->info);
}

static const command_rec commands[] = {
    AP_INIT_TAKE1("OrbitWatchdogLimit", set_time, &limit_ms, RSRC_CONF,
                  "for how many milliseconds a lock may be held"),
    AP_INIT_TAKE1("OrbitWatchdogInterval", set_time, &interval_ms, RSRC_CONF,
                  "the milliseconds between two looks"),
    {0},
};

static void register_hooks(apr_pool_t *pool) {
    (void)pool;
    ap_hook_pre_config(before_configuration, NULL, NULL, APR_HOOK_MIDDLE);
    ap_hook_post_config(after_configuration, NULL, NULL, APR_HOOK_MIDDLE);
    ap_hook_child_init(start_child, NULL, NULL, APR_HOOK_MIDDLE);
}

module AP_MODULE_DECLARE_DATA orbit_watchdog_module = {
    STANDARD20_MODULE_STUFF,
    .cmds = commands,
    .register_hooks = register_hooks,
};
