/* lbmethod=orbit: a load-balancing method that chooses in an orbit, one for each child.
 *
 * Each balancer has an area with its members and a plan of the next choices. A request takes the
 * plan's next choice, and calls the orbit if the plan is used up or a member has changed. */
#include <mod_proxy.h>

APLOG_USE_MODULE(lbmethod_orbit);

#include "choose.h"
#include "support.h"

_Static_assert(ROUTE_SIZE == PROXY_WORKER_MAX_ROUTE_SIZE, "routes are copied whole");

enum { DEFAULT_LOOKAHEAD = 64 };

/* A balancer's state in this child. mod_proxy_balancer holds the balancer's lock around the method,
 * which guards this and makes the area exclusive. */
struct state {
    orbit_area *area;
    struct choose_call call;
    bool planned; /* the plan was made for call.planned_for */
};

static int lookahead;
static APR_OPTIONAL_FN_TYPE(ap_proxy_retry_worker) * retry_worker;
static struct task task = {.name = "balancer", .entry = choose_task, .timeout_ms = 5000};

static struct state *create_state(const proxy_balancer *balancer) {
    int capacity = balancer->max_workers < MAX_MEMBERS ? balancer->max_workers : MAX_MEMBERS;
    size_t table = capacity * sizeof(struct member);
    struct state *state = ap_calloc(1, sizeof *state);
    struct choose_call *call = &state->call;
    state->area = small_area(sizeof(struct plan) + 2 * table, ORBIT_AREA_EXCLUSIVE);
    if (state->area && (call->plan = orbit_calloc(state->area, 1, sizeof(struct plan))) &&
        (call->members.at = orbit_calloc(state->area, 1, table)) &&
        (call->planned_for.at = orbit_calloc(state->area, 1, table))) {
        call->lookahead = lookahead;
        return state;
    }
    if (state->area) orbit_area_destroy(state->area);
    free(state);
    return NULL;
}

static proxy_worker *worker_at(const proxy_balancer *balancer, int index) {
    return APR_ARRAY_IDX(balancer->workers, index, proxy_worker *);
}

/* Brings call->members up to date. Returns whether they are those that the plan was made for. */
static bool read_members(struct choose_call *call, proxy_balancer *balancer, server_rec *server) {
    call->members.count = balancer->workers->nelts;
    for (int i = 0; i < call->members.count; i++) {
        proxy_worker *worker = worker_at(balancer, i);
        if (!PROXY_WORKER_IS_USABLE(worker)) retry_worker("BALANCER", worker, server);
        struct member *member = &call->members.at[i];
        *member = (struct member){
            .weight = worker->s->lbfactor,
            .set = worker->s->lbset,
            .usable = PROXY_WORKER_IS_USABLE(worker),
            .draining = PROXY_WORKER_IS_DRAINING(worker),
            .standby = PROXY_WORKER_IS_STANDBY(worker),
            .spare = PROXY_WORKER_IS_SPARE(worker),
        };
        apr_cpystrn(member->route, worker->s->route, ROUTE_SIZE);
        apr_cpystrn(member->redirect, worker->s->redirect, ROUTE_SIZE);
    }
    return call->members.count == call->planned_for.count &&
           memcmp(call->members.at, call->planned_for.at,
                  call->members.count * sizeof(struct member)) == 0;
}

static int make_plan(struct state *state) {
    struct choose_call *call = &state->call;
    int status = run_task(&task, state->area, call, sizeof *call);
    struct members old = call->planned_for;
    call->planned_for = call->members;
    call->members = old;
    call->taken = 0;
    state->planned = status == 0;
    return status;
}

/* NULL makes mod_proxy_balancer answer 503. */
static proxy_worker *find_worker(proxy_balancer *balancer, request_rec *r) {
    if (!task.started) return NULL;
    if (balancer->workers->nelts > MAX_MEMBERS) {
        ap_log_rerror(APLOG_MARK, APLOG_ERR, 0, r, "%s has over %d members: use another lbmethod",
                      balancer->s->name, MAX_MEMBERS);
        return NULL;
    }
    if (!balancer->context && !(balancer->context = create_state(balancer))) {
        log_orbit_failure(r->server, balancer->s->name);
        return NULL;
    }
    struct state *state = balancer->context;
    struct choose_call *call = &state->call;
    bool current = read_members(call, balancer, r->server) && state->planned;
    if ((!current || call->taken == call->lookahead) && make_plan(state) != 0) {
        log_orbit_failure(r->server, balancer->s->name);
        return NULL;
    }
    /* The plan comes from the task, so it may hold anything. */
    int choice = call->plan->choices[call->taken++];
    if (choice < 0 || choice >= balancer->workers->nelts) return NULL;
    proxy_worker *worker = worker_at(balancer, choice);
    return PROXY_WORKER_IS_USABLE(worker) ? worker : NULL;
}

/* The method keeps nothing in the members' shared state, so there is nothing to reset or to age. */
static apr_status_t keep(proxy_balancer *balancer, server_rec *server) {
    (void)balancer, (void)server;
    return APR_SUCCESS;
}

/* ---- The child's life ---- */

static int before_configuration(apr_pool_t *conf, apr_pool_t *log, apr_pool_t *temp) {
    (void)conf, (void)log, (void)temp;
    lookahead = DEFAULT_LOOKAHEAD;
    return OK;
}

static int after_configuration(apr_pool_t *conf, apr_pool_t *log, apr_pool_t *temp, server_rec *s) {
    (void)conf, (void)log, (void)temp;
    retry_worker = APR_RETRIEVE_OPTIONAL_FN(ap_proxy_retry_worker);
    if (!retry_worker) {
        ap_log_error(APLOG_MARK, APLOG_EMERG, 0, s, "lbmethod=orbit needs mod_proxy: load it");
        return HTTP_INTERNAL_SERVER_ERROR;
    }
    return open_kvm(s);
}

static void start_child(apr_pool_t *pool, server_rec *server) {
    if (!start_task(&task, pool, server))
        log_orbit_failure(server, "every balanced request will get 503");
}

/* ---- Configuration ---- */

static const char *set_lookahead(cmd_parms *cmd, void *directory, const char *text) {
    (void)directory;
    return parse_setting(cmd, text, MAX_LOOKAHEAD, &lookahead);
}

static const command_rec commands[] = {
    AP_INIT_TAKE1("OrbitBalancerLookahead", set_lookahead, NULL, RSRC_CONF,
                  "how many choices one call to the orbit makes"),
    {0},
};

static void register_hooks(apr_pool_t *pool) {
    static const proxy_balancer_method method = {
        .name = "orbit", .finder = find_worker, .reset = keep, .age = keep};
    ap_register_provider(pool, PROXY_LBMETHOD, "orbit", "0", &method);
    ap_hook_pre_config(before_configuration, NULL, NULL, APR_HOOK_MIDDLE);
    ap_hook_post_config(after_configuration, NULL, NULL, APR_HOOK_MIDDLE);
    ap_hook_child_init(start_child, NULL, NULL, APR_HOOK_MIDDLE);
}

module AP_MODULE_DECLARE_DATA lbmethod_orbit_module = {
    STANDARD20_MODULE_STUFF,
    .cmds = commands,
    .register_hooks = register_hooks,
};
