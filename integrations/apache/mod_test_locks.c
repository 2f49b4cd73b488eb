/* For `test` alone: URLs that use one mutex for ?MILLISECONDS, and answer with their thread's id.
 *
 *   /locks/hold   holds it all that time
 *   /locks/churn  holds it nearly all that time, in many short spells
 *   /locks/wait   waits for a condition with it */
#include <httpd.h>

#include <apr_thread_cond.h>
#include <http_config.h>
#include <http_protocol.h>

#include <stdlib.h>
#include <unistd.h>

static apr_thread_mutex_t *mutex;
static apr_thread_cond_t *never;

__attribute__((noinline)) void hold_the_lock(apr_interval_time_t time) {
    apr_thread_mutex_lock(mutex); /* the place */
    apr_sleep(time);
    apr_thread_mutex_unlock(mutex);
}

static int handle(request_rec *r) {
    apr_interval_time_t time = apr_time_from_msec(r->args ? atoi(r->args) : 0);
    if (strcmp(r->uri, "/locks/hold") == 0) {
        hold_the_lock(time);
    } else if (strcmp(r->uri, "/locks/churn") == 0) {
        for (int i = 0; i < 100; i++) hold_the_lock(time / 100);
    } else if (strcmp(r->uri, "/locks/wait") == 0) {
        apr_thread_mutex_lock(mutex);
        apr_thread_cond_timedwait(never, mutex, time);
        apr_thread_mutex_unlock(mutex);
    } else {
        return DECLINED;
    }
    ap_rprintf(r, "%d\n", gettid());
    return OK;
}

static void create_lock(apr_pool_t *pool, server_rec *server) {
    (void)server;
    apr_thread_mutex_create(&mutex, APR_THREAD_MUTEX_DEFAULT, pool);
    apr_thread_cond_create(&never, pool);
}

static void register_hooks(apr_pool_t *pool) {
    (void)pool;
    ap_hook_child_init(create_lock, NULL, NULL, APR_HOOK_MIDDLE);
    ap_hook_handler(handle, NULL, NULL, APR_HOOK_FIRST);
}

module AP_MODULE_DECLARE_DATA test_locks_module = {
    STANDARD20_MODULE_STUFF,
    .register_hooks = register_hooks,
};
