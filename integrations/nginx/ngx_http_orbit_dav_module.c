/* Serves WebDAV PUT with a handler that runs in an orbit, one for each worker.
 *
 * nginx reads the body into a temporary file. The module then makes an asynchronous call, and the
 * future's descriptor joins the event loop, so the worker never waits for the handler. */
#include <ngx_config.h>
#include <ngx_core.h>
#include <ngx_http.h>

#include <orbit.h>

#include "put.h"

typedef struct {
    ngx_flag_t used; /* by any location */
    ngx_msec_t timeout;
} main_conf;

typedef struct {
    ngx_flag_t enabled;
    ngx_flag_t create_parents;
    ngx_uint_t access;
} location_conf;

/* A request's call. It lives in the request's pool. */
typedef struct {
    ngx_http_request_t *request;
    orbit_future *future;
    ngx_connection_t *watcher; /* stands for the future's descriptor in the event loop */
} pending_put;

/* A worker that is told to quit stays for as long as it has a timer, so each call keeps one. */
enum { STAY_MS = 60000 };

extern ngx_module_t ngx_http_orbit_dav_module;

static orbit *worker_orbit;
static size_t largest_argument;

/* ---- The response ---- */

static ngx_int_t add_location(ngx_http_request_t *r) {
    size_t escapes = ngx_escape_uri(NULL, r->uri.data, r->uri.len, NGX_ESCAPE_URI);
    size_t size = r->uri.len + 2 * escapes;
    u_char *uri = ngx_pnalloc(r->pool, size);
    ngx_table_elt_t *header = uri ? ngx_list_push(&r->headers_out.headers) : NULL;
    if (!header) return NGX_ERROR;
    ngx_escape_uri(uri, r->uri.data, r->uri.len, NGX_ESCAPE_URI);
    *header = (ngx_table_elt_t){.hash = 1, .key = ngx_string("Location"), .value = {size, uri}};
    r->headers_out.location = header;
    return NGX_OK;
}

/* Turns the task's result, which may be anything, into what ends the request. */
static ngx_int_t respond(ngx_http_request_t *r, long result) {
    if (result >= NGX_HTTP_BAD_REQUEST && result <= NGX_HTTP_INSUFFICIENT_STORAGE) return result;
    if (result != NGX_HTTP_CREATED && result != NGX_HTTP_NO_CONTENT) {
        ngx_log_error(NGX_LOG_ERR, r->connection->log, result < 0 && result > -4096 ? -result : 0,
                      "orbit_dav: cannot store the upload%s",
                      result == -EXDEV ? "; put client_body_temp_path on its file system" : "");
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    }
    if (result == NGX_HTTP_CREATED) {
        if (add_location(r) != NGX_OK) return NGX_HTTP_INTERNAL_SERVER_ERROR;
        r->headers_out.content_length_n = 0;
    }
    r->headers_out.status = result;
    r->header_only = 1;
    return ngx_http_send_header(r);
}

/* ---- The call ---- */

/* Logs this thread's last orbit failure, and returns the status for it. */
static ngx_int_t report_failure(ngx_http_request_t *r) {
    static uintptr_t last_place;
    ngx_log_t *log = r->connection->log;
    orbit_crash crash;
    bool crashed = orbit_last_crash(&crash, sizeof crash) == 0;
    ngx_int_t status = crashed ? NGX_HTTP_INTERNAL_SERVER_ERROR : NGX_HTTP_SERVICE_UNAVAILABLE;
    if (crashed && crash.depth > 0) {
        /* A backtrace is read from debug information, which a client must not make us repeat. */
        if (crash.backtrace[0] == last_place) {
            ngx_log_error(NGX_LOG_ERR, log, 0, "orbit_dav: the handler failed again at that place");
            return status;
        }
        last_place = crash.backtrace[0];
    }
    for (const char *line = orbit_last_error(); *line;) {
        size_t length = strcspn(line, "\n");
        ngx_log_error(NGX_LOG_ERR, log, 0, "orbit_dav: %*s", length, line);
        line += length + (line[length] == '\n');
    }
    return status;
}

/* Also runs when the request ends first. The call then goes on, and its outcome is dropped. */
static void forget_call(void *data) {
    pending_put *put = data;
    ngx_connection_t *watcher = put->watcher;
    if (watcher) {
        if (watcher->read->timer_set) ngx_del_timer(watcher->read);
        if (watcher->read->active) ngx_del_event(watcher->read, NGX_READ_EVENT, 0);
        if (watcher->read->posted) {
            ngx_delete_posted_event(watcher->read);
        }
        /* The descriptor is the future's to close. */
        ngx_free_connection(watcher);
        watcher->fd = -1;
    }
    orbit_future_free(put->future);
    put->watcher = NULL;
    put->future = NULL;
}

static void on_future_ready(ngx_event_t *event) {
    pending_put *put = ((ngx_connection_t *)event->data)->data;
    ngx_http_request_t *r = put->request;
    ngx_connection_t *client = r->connection;
    long result;
    bool returned = orbit_future_wait(put->future, 0, &result) == 0;
    if (!returned && errno == EAGAIN) {
        ngx_add_timer(event, STAY_MS);
        return;
    }
    ngx_http_set_log_request(client->log, r);
    if (!returned) result = report_failure(r);
    forget_call(put);
    ngx_http_finalize_request(r, respond(r, result));
    ngx_http_run_posted_requests(client);
}

/* Returns NGX_DONE if the call is on its way, or else what ends the request. */
static ngx_int_t start_call(ngx_http_request_t *r, struct put_call *call, size_t size) {
#ifdef TASK_INLINE /* the benchmark's baseline */
    return respond(r, put_task(call, NULL));
#endif
    if (!worker_orbit) return NGX_HTTP_SERVICE_UNAVAILABLE;
    ngx_pool_cleanup_t *cleanup = ngx_pool_cleanup_add(r->pool, sizeof(pending_put));
    if (!cleanup) return NGX_HTTP_INTERNAL_SERVER_ERROR;
    pending_put *put = cleanup->data;
    *put = (pending_put){.request = r};
    cleanup->handler = forget_call;

    largest_argument = ngx_max(largest_argument, size);
    put->future = orbit_call_async(worker_orbit, 0, 0, NULL, NULL, call, size);
    int fd = put->future ? orbit_future_fd(put->future) : -1;
    if (fd < 0) return report_failure(r);
    put->watcher = ngx_get_connection(fd, ngx_cycle->log);
    if (!put->watcher) return NGX_HTTP_SERVICE_UNAVAILABLE;
    put->watcher->data = put;
    ngx_event_t *event = put->watcher->read;
    event->handler = on_future_ready;
    event->log = ngx_cycle->log;
    if (ngx_add_event(event, NGX_READ_EVENT, NGX_LEVEL_EVENT) != NGX_OK)
        return NGX_HTTP_INTERNAL_SERVER_ERROR;
    ngx_add_timer(event, STAY_MS);
    return NGX_DONE;
}

static ngx_int_t describe_and_call(ngx_http_request_t *r) {
    location_conf *conf = ngx_http_get_module_loc_conf(r, ngx_http_orbit_dav_module);
    ngx_str_t path, file = ngx_string("");
    size_t root;
    u_char *path_end = ngx_http_map_uri_to_path(r, &path, &root, 0);
    if (!path_end) return NGX_HTTP_INTERNAL_SERVER_ERROR;

    ngx_temp_file_t *body = r->request_body ? r->request_body->temp_file : NULL;
    if (body) {
        file = body->file.name;
        if (fchmod(body->file.fd, conf->access) != 0) return respond(r, -errno);
    }
    size_t path_size = path_end - path.data + 1;
    size_t size = sizeof(struct put_call) + path_size + file.len + 1;
    struct put_call *call = ngx_pcalloc(r->pool, size);
    if (!call) return NGX_HTTP_INTERNAL_SERVER_ERROR;
    call->exists = access((char *)path.data, F_OK) == 0;
    call->partial = r->headers_in.content_range != NULL;
    call->create_parents = conf->create_parents;
    call->has_body = body != NULL;
    ngx_memcpy(ngx_cpymem(call->names, path.data, path_size), file.data, file.len);
    return start_call(r, call, size);
}

static void on_body_read(ngx_http_request_t *r) {
    ngx_int_t status = describe_and_call(r);
    if (status != NGX_DONE) ngx_http_finalize_request(r, status);
}

static ngx_int_t on_request(ngx_http_request_t *r) {
    location_conf *conf = ngx_http_get_module_loc_conf(r, ngx_http_orbit_dav_module);
    if (!conf->enabled || r->method != NGX_HTTP_PUT) return NGX_DECLINED;
    /* A named file, which nginx deletes with the request unless the handler has moved it. */
    r->request_body_in_file_only = 1;
    r->request_body_in_persistent_file = 1;
    r->request_body_in_clean_file = 1;
    r->request_body_file_log_level = 0;
    ngx_int_t status = ngx_http_read_client_request_body(r, on_body_read);
    return status >= NGX_HTTP_SPECIAL_RESPONSE ? status : NGX_DONE;
}

/* ---- The worker's life ---- */

/* Runs in the master, which is still root. Workers inherit the open KVM. */
static ngx_int_t after_configuration(ngx_conf_t *cf) {
    main_conf *conf = ngx_http_conf_get_module_main_conf(cf, ngx_http_orbit_dav_module);
    ngx_http_core_main_conf_t *core = ngx_http_conf_get_module_main_conf(cf, ngx_http_core_module);
    if (!conf->used) return NGX_OK;
    if (orbit_prepare() != 0) {
        ngx_log_error(NGX_LOG_EMERG, cf->log, 0, "orbit_dav: %s", orbit_last_error());
        return NGX_ERROR;
    }
    ngx_http_handler_pt *handler = ngx_array_push(&core->phases[NGX_HTTP_CONTENT_PHASE].handlers);
    if (!handler) return NGX_ERROR;
    *handler = on_request;
    return NGX_OK;
}

static ngx_int_t start_worker(ngx_cycle_t *cycle) {
#ifdef TASK_INLINE
    return NGX_OK;
#endif
    main_conf *conf = ngx_http_cycle_get_module_main_conf(cycle, ngx_http_orbit_dav_module);
    if (!conf || !conf->used || ngx_process == NGX_PROCESS_HELPER) return NGX_OK;
    orbit_options options = {
        .name = "dav",
        .entry = put_task,
        .flags = ORBIT_OBSERVE_ONLY,
        .timeout_ms = conf->timeout ? conf->timeout : ORBIT_UNLIMITED,
        .memory_bytes = 64 << 20,
    };
    worker_orbit = orbit_create_from(&options, sizeof options);
    if (!worker_orbit)
        ngx_log_error(NGX_LOG_ALERT, cycle->log, 0, "orbit_dav: every PUT will get 503: %s",
                      orbit_last_error());
    return NGX_OK;
}

static void end_worker(ngx_cycle_t *cycle) {
    orbit_stats stats;
    if (!worker_orbit) return;
    if (orbit_get_stats(worker_orbit, &stats, sizeof stats) == 0)
        ngx_log_error(NGX_LOG_NOTICE, cycle->log, 0,
                      "orbit_dav: %uL calls of at most %uz bytes, %uL crashes, %uL timeouts",
                      stats.calls, largest_argument, stats.crashes, stats.timeouts);
    orbit_destroy(worker_orbit);
    worker_orbit = NULL;
}

/* ---- Configuration ---- */

static void *create_main_conf(ngx_conf_t *cf) {
    main_conf *conf = ngx_palloc(cf->pool, sizeof *conf);
    if (conf) *conf = (main_conf){.timeout = NGX_CONF_UNSET_MSEC};
    return conf;
}

static char *init_main_conf(ngx_conf_t *cf, void *data) {
    (void)cf;
    main_conf *conf = data;
    ngx_conf_init_msec_value(conf->timeout, 30000);
    return NGX_CONF_OK;
}

static void *create_location_conf(ngx_conf_t *cf) {
    location_conf *conf = ngx_palloc(cf->pool, sizeof *conf);
    if (conf) *conf = (location_conf){NGX_CONF_UNSET, NGX_CONF_UNSET, NGX_CONF_UNSET_UINT};
    return conf;
}

static char *merge_location_conf(ngx_conf_t *cf, void *outer, void *inner) {
    location_conf *parent = outer, *conf = inner;
    main_conf *whole = ngx_http_conf_get_module_main_conf(cf, ngx_http_orbit_dav_module);
    ngx_conf_merge_value(conf->enabled, parent->enabled, 0);
    ngx_conf_merge_value(conf->create_parents, parent->create_parents, 0);
    ngx_conf_merge_uint_value(conf->access, parent->access, 0600);
    whole->used |= conf->enabled;
    return NGX_CONF_OK;
}

#define ANYWHERE (NGX_HTTP_MAIN_CONF | NGX_HTTP_SRV_CONF | NGX_HTTP_LOC_CONF)

static ngx_command_t commands[] = {
    {ngx_string("orbit_dav_put"), ANYWHERE | NGX_CONF_FLAG, ngx_conf_set_flag_slot,
     NGX_HTTP_LOC_CONF_OFFSET, offsetof(location_conf, enabled), NULL},
    {ngx_string("orbit_dav_create_parents"), ANYWHERE | NGX_CONF_FLAG, ngx_conf_set_flag_slot,
     NGX_HTTP_LOC_CONF_OFFSET, offsetof(location_conf, create_parents), NULL},
    {ngx_string("orbit_dav_access"), ANYWHERE | NGX_CONF_TAKE123, ngx_conf_set_access_slot,
     NGX_HTTP_LOC_CONF_OFFSET, offsetof(location_conf, access), NULL},
    {ngx_string("orbit_dav_timeout"), NGX_HTTP_MAIN_CONF | NGX_CONF_TAKE1, ngx_conf_set_msec_slot,
     NGX_HTTP_MAIN_CONF_OFFSET, offsetof(main_conf, timeout), NULL},
    ngx_null_command,
};

static ngx_http_module_t context = {
    .postconfiguration = after_configuration,
    .create_main_conf = create_main_conf,
    .init_main_conf = init_main_conf,
    .create_loc_conf = create_location_conf,
    .merge_loc_conf = merge_location_conf,
};

ngx_module_t ngx_http_orbit_dav_module = {
    NGX_MODULE_V1,
    .ctx = &context,
    .commands = commands,
    .type = NGX_HTTP_MODULE,
    .init_process = start_worker,
    .exit_process = end_worker,
};

/* What load_module looks for. */
ngx_module_t *ngx_modules[] = {&ngx_http_orbit_dav_module, NULL};
char *ngx_module_names[] = {"ngx_http_orbit_dav_module", NULL};
