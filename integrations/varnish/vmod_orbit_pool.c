/* The host's side: one thread samples Varnish's counters, calls the policy and pins the pools to
 * its answer. Whenever there is no good answer, the operator's own parameters are in force.
 *
 * Varnish delivers events and runs vcl_init on one thread. */
#include <cache/cache_varnishd.h>

#include <errno.h>
#include <fnmatch.h>
#include <orbit.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <vapi/vsc.h>
#include <vapi/vsm.h>
#include <vcl.h>
#include <vtim.h>

#include "policy.h"
#include "vcc_if.h"

/* Varnish's reserve leaves a smaller pool almost nothing to serve with. */
#define SMALLEST_POOL 10
#define LARGEST_POOL 100000

struct settings {
    unsigned least, most;
    double interval;
    VTAILQ_ENTRY(settings) link;
};

struct limits {
    unsigned min, max;
    double timeout;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
/* Those of the warm VCLs, under the lock. The first rules, and the thread ends with the last. */
static VTAILQ_HEAD(, settings) warm = VTAILQ_HEAD_INITIALIZER(warm);
static pthread_t thread;
static atomic_uint size_in_force;
static atomic_ulong calls, failures;

/* These belong to the thread while it runs. */
static orbit *policy;
static orbit_area *area;
static struct pools *pools;
static struct vsm *shared_memory;
static struct vsc *counters;
static struct limits operators, written;

/* Pins each pool to a size, or with 0 gives the pools back. Varnish's herder makes and ends the
 * threads. It sleeps for the time-out, so a short one makes it notice a smaller size. */
static void set_size(unsigned size) {
    struct limits now = {cache_param->wthread_min, cache_param->wthread_max,
                         cache_param->wthread_timeout};
    /* Any param.set rewrites all the parameters with the operator's values. */
    if (now.min != written.min || now.max != written.max || now.timeout != written.timeout)
        operators = now;
    written = size ? (struct limits){size, size, 0.5} : operators;
    if (written.max > now.max) cache_param->wthread_max = written.max;
    cache_param->wthread_min = written.min;
    cache_param->wthread_max = written.max;
    cache_param->wthread_timeout = written.timeout;
    size_in_force = size;
}

static int add_counter(void *sample, const struct VSC_point *const point) {
    struct pools *sum = sample;
    if (!point) return 0;
    if (strcmp(point->name, "MAIN.pools") == 0) sum->count = VSC_Value(point);
    if (strcmp(point->name, "MAIN.thread_queue_len") == 0) sum->queued = VSC_Value(point);
    if (strcmp(point->name, "MEMPOOL.busyobj.live") == 0) sum->fetches = VSC_Value(point);
    if (fnmatch("MEMPOOL.req*.live", point->name, 0) == 0) {
        uint64_t requests = VSC_Value(point);
        if (requests > sum->requests) sum->requests = requests;
    }
    return 0;
}

/* Sets pools->size. Returns NULL, or what went wrong. */
static const char *call_policy(void) {
#ifdef TASK_INLINE
    static struct history history;
    pools->size = choose_size(pools, &history);
    return NULL;
#else
    orbit_future *call = orbit_call_async(policy, 0, 1, &area, NULL, &pools, sizeof pools);
    if (!call) return orbit_last_error();
    orbit_update update;
    long status, result = 0;
    while ((status = pull_orbit(call, &update)) > 0) {
        status = orbit_apply(&update);
        orbit_update_release(&update);
        if (status != 0) break;
    }
    if (status == 0) status = orbit_future_get(call, &result);
    orbit_future_free(call);
    if (status != 0) return orbit_last_error();
    return result == 0 ? NULL : "the policy could not push its update";
#endif
}

static const char *resize(const struct settings *settings) {
    *pools =
        (struct pools){.least = settings->least, .most = settings->most, .size = size_in_force};
    VSM_Status(shared_memory);
    VSC_Iter(counters, shared_memory, add_counter, pools);
    if (pools->count == 0) return "Varnish's counters cannot be read";
    calls++;
    const char *problem = call_policy();
    if (problem) return problem;
    if (pools->size < settings->least || pools->size > settings->most)
        return "the policy chose a size outside its bounds";
    set_size(pools->size);
    return NULL;
}

static void *run(void *unused) {
    (void)unused;
    bool failing = false;
    pthread_mutex_lock(&lock);
    while (!VTAILQ_EMPTY(&warm)) {
        struct settings settings = *VTAILQ_FIRST(&warm);
        pthread_mutex_unlock(&lock);
        const char *problem = resize(&settings);
        if (problem) {
            set_size(0);
            failures++;
            if (!failing) fprintf(stderr, "orbit_pool: %s\n", problem);
        }
        failing = problem != NULL;

        struct timespec next = VTIM_timespec(VTIM_mono() + settings.interval);
        pthread_mutex_lock(&lock);
        if (!VTAILQ_EMPTY(&warm)) pthread_cond_clockwait(&changed, &lock, CLOCK_MONOTONIC, &next);
    }
    pthread_mutex_unlock(&lock);
    set_size(0);
    return NULL;
}

static void release(void) {
    if (counters) VSC_Destroy(&counters, shared_memory);
    if (shared_memory) VSM_Destroy(&shared_memory);
    if (policy) orbit_destroy(policy);
    if (area) orbit_area_destroy(area);
    policy = NULL;
    area = NULL;
}

/* Returns NULL, or what is missing. */
static const char *acquire(void) {
#ifndef TASK_INLINE
    orbit_options options = {
        .name = "pool policy", .entry = policy_task, .init = policy_init, .timeout_ms = 2000};
    if (!(policy = orbit_create_from(&options, sizeof options))) return orbit_last_error();
#endif
    area = orbit_area_create_with(sizeof *pools, policy, ORBIT_AREA_EXCLUSIVE);
    if (!area || !(pools = orbit_alloc(area, sizeof *pools))) return orbit_last_error();

    /* No header has the counters' layout, so read them by name, as varnishstat does. The worker
     * runs in the folder that holds them. */
    char folder[PATH_MAX];
    if (!getcwd(folder, sizeof folder)) return strerror(errno);
    shared_memory = VSM_New();
    counters = VSC_New();
    if (!shared_memory || !counters) return strerror(ENOMEM);
    if (VSM_Arg(shared_memory, 'n', folder) < 0 || VSM_Attach(shared_memory, -1) != 0)
        return VSM_Error(shared_memory);
    return NULL;
}

static int warm_up(VRT_CTX, struct settings *settings) {
    bool first = VTAILQ_EMPTY(&warm);
    const char *problem = first ? acquire() : NULL;
    if (!problem) {
        pthread_mutex_lock(&lock);
        int error = first ? pthread_create(&thread, NULL, run, NULL) : 0;
        if (error) problem = strerror(error);
        if (!error) VTAILQ_INSERT_HEAD(&warm, settings, link);
        pthread_cond_signal(&changed);
        pthread_mutex_unlock(&lock);
    }
    if (!problem) return 0;
    VSB_printf(ctx->msg, "orbit_pool: %s\n", problem);
    release();
    return -1;
}

static void cool_down(struct settings *settings) {
    pthread_mutex_lock(&lock);
    VTAILQ_REMOVE(&warm, settings, link);
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&lock);
    if (!VTAILQ_EMPTY(&warm)) return;
    pthread_join(thread, NULL);
    release();
}

int vmod_on_event(VRT_CTX, struct vmod_priv *vcl, enum vcl_event_e event) {
    if (!vcl->priv) return 0;
    if (event == VCL_EVENT_WARM) return warm_up(ctx, vcl->priv);
    if (event == VCL_EVENT_COLD) cool_down(vcl->priv);
    if (event == VCL_EVENT_DISCARD) {
        free(vcl->priv);
        vcl->priv = NULL;
    }
    return 0;
}

VCL_VOID vmod_manage(VRT_CTX, struct vmod_priv *vcl, VCL_INT least, VCL_INT most,
                     VCL_DURATION interval) {
    if (ctx->method != VCL_MET_INIT || vcl->priv) {
        VRT_fail(ctx, "orbit_pool.manage: call it once, in vcl_init");
    } else if (least < SMALLEST_POOL || most < least || most > LARGEST_POOL) {
        VRT_fail(ctx, "orbit_pool.manage: the sizes must satisfy %d <= least <= most <= %d",
                 SMALLEST_POOL, LARGEST_POOL);
    } else if (!(interval >= 0.01 && interval <= 10)) {
        VRT_fail(ctx, "orbit_pool.manage: the interval must be from 10ms to 10s");
    } else if (!(vcl->priv = malloc(sizeof(struct settings)))) {
        VRT_fail(ctx, "orbit_pool.manage: out of memory");
    } else {
        *(struct settings *)vcl->priv =
            (struct settings){.least = least, .most = most, .interval = interval};
    }
}

VCL_INT vmod_stat(VRT_CTX, VCL_ENUM name) {
    (void)ctx;
    if (name == VENUM(size)) return size_in_force;
    if (name == VENUM(snapshot_bytes)) return sizeof *pools;
    return (VCL_INT)(name == VENUM(calls) ? calls : failures);
}
