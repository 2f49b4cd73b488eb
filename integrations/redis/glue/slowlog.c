/* The slow log, kept in an orbit's store.
 *
 * Redis still notices slow commands and lists them. Each cron tick moves that list into the orbit,
 * already in the form of a reply, and SLOWLOG's subcommands are calls.
 */

#include "redis.h"

/* A client's name has no limit of its own, and an entry must fit a call's argument. */
#define LONGEST_NAME (64 << 10)
#define DEADLINE_MS 1000

/* A call's argument. Each added entry is its size and then its bytes. */
typedef struct {
    size_t max_length;
    size_t wanted;
    size_t added_size;
    char added[];
} request;

/* ---- In the orbit: the store is a list of sds strings, newest first ---- */

static void *create_log(void) {
    list *log = listCreate();
    listSetFreeMethod(log, (void (*)(void *))sdsfree);
    return log;
}

static long add_entries(void *argument, void *store) {
    request *call = argument;
    list *log = store;
    for (size_t at = 0, size; at < call->added_size; at += sizeof size + size) {
        memcpy(&size, call->added + at, sizeof size);
        listAddNodeHead(log, sdsnewlen(call->added + at + sizeof size, size));
    }
    while (listLength(log) > call->max_length) listDelNode(log, listLast(log));
    return listLength(log);
}

/* Pushes the newest entries as one record, and returns how many they are. */
static long read_entries(void *argument, void *store) {
    add_entries(argument, store);
    size_t count = 0, wanted = ((request *)argument)->wanted;
    sds reply = sdsempty();
    for (listNode *node = listFirst((list *)store); node && count < wanted;
         node = node->next, count++)
        reply = sdscatsds(reply, node->value);
    orbit_update *update = orbit_update_create();
    if (!orbit_update_add_data(update, reply, sdslen(reply)) || orbit_push(update, NULL) != 0)
        abort();
    sdsfree(reply);
    return count;
}

/* ---- In the server ---- */

static orbit *keeper;
/* The limit that the orbit has heard of. */
static size_t max_length = SIZE_MAX;

/* Redis does not trim its log while logging is off. */
static size_t limit_in_force(void) {
    return server.slowlog_log_slower_than < 0 ? max_length : server.slowlog_max_len;
}

static sds add_bulk(sds reply, const char *bytes, size_t size) {
    reply = sdscatfmt(reply, "$%U\r\n", (unsigned long long)size);
    return sdscat(sdscatlen(reply, bytes, size), "\r\n");
}

/* These types are spelled the same in both versions of the protocol. */
static sds encode(const slowlogEntry *entry) {
    sds reply = sdscatfmt(sdsempty(), "*6\r\n:%I\r\n:%I\r\n:%I\r\n*%i\r\n", entry->id,
                          (long long)entry->time, entry->duration, entry->argc);
    for (int i = 0; i < entry->argc; i++) {
        robj *text = getDecodedObject(entry->argv[i]);
        reply = add_bulk(reply, text->ptr, sdslen(text->ptr));
        decrRefCount(text);
    }
    reply = add_bulk(reply, entry->peerid, sdslen(entry->peerid));
    return add_bulk(reply, entry->cname, min(sdslen(entry->cname), (size_t)LONGEST_NAME));
}

/* Sends the oldest entries of Redis's list, as many as fit one call. If the orbit's queue is full,
 * they stay. */
static bool send_entries(void) {
    request header = {.max_length = limit_in_force()};
    sds argument = sdsnewlen(&header, sizeof header);
    size_t count = 0;
    for (listNode *node = listLast(server.slowlog);
         node && sdslen(argument) < ORBIT_MAX_ARGUMENT - 2 * LONGEST_NAME;
         node = node->prev, count++) {
        sds entry = encode(node->value);
        size_t size = sdslen(entry);
        argument = sdscatsds(sdscatlen(argument, &size, sizeof size), entry);
        sdsfree(entry);
    }
    header.added_size = sdslen(argument) - sizeof header;
    memcpy(argument, &header, sizeof header);
    orbit_future *call = orbit_call_async(keeper, 0, 0, NULL, NULL, argument, sdslen(argument));
    sdsfree(argument);
    if (!call) return false;
    orbit_future_free(call);
    max_length = header.max_length;
    while (count--) listDelNode(server.slowlog, listLast(server.slowlog));
    return true;
}

void slowlog_tick(void) {
    while ((listLength(server.slowlog) != 0 || max_length != limit_in_force()) && send_entries())
        continue;
}

static void reply_failure(client *c) {
    addReplyErrorFormat(c, "the slow log's orbit did not answer: %s",
                        errno == EAGAIN ? "it is busy" : "see the server's log");
}

static void length_command(client *c) {
    request header = {.max_length = limit_in_force()};
    slowlog_tick();
    long length = orbit_call(keeper, 0, NULL, NULL, &header, sizeof header);
    if (length < 0)
        reply_failure(c);
    else
        addReplyLongLong(c, length);
}

static void reset_command(client *c) {
    request header = {.max_length = 0};
    listEmpty(server.slowlog);
    if (orbit_call(keeper, 0, NULL, NULL, &header, sizeof header) < 0)
        reply_failure(c);
    else
        addReply(c, shared.ok);
}

static void get_command(client *c) {
    long count = 10;
    /* Redis words the refusal of bad arguments. */
    long long given;
    if (c->argc > 3 || (c->argc == 3 && (getLongLongFromObject(c->argv[2], &given) != C_OK ||
                                         (count = given) < -1))) {
        slowlogCommand(c);
        return;
    }
    request header = {.max_length = limit_in_force(), .wanted = count};
    slowlog_tick();
    orbit_future *call = orbit_call_async(keeper, 0, 0, NULL, read_entries, &header, sizeof header);
    orbit_update update = {0};
    const orbit_record *entries;
    if (call && orbit_future_get(call, &count) == 0 && pull_orbit(call, &update) == 1 &&
        (entries = orbit_update_first(&update))) {
        addReplyArrayLen(c, count);
        if (entries->size != 0) addReplyProto(c, entries->data, entries->size);
    } else {
        reply_failure(c);
    }
    orbit_update_release(&update);
    orbit_future_free(call);
}

static void take_over(const char *name, redisCommandProc *command) {
    lookupCommandByCStringLogic(server.orig_commands, name)->proc = command;
}

/* On the orbit's thread, so the server does not wait while the backtrace is read. */
static void log_crash(enum orbit_event event, void *context) {
    UNUSED(context);
    if (event == ORBIT_EVENT_CRASHED && errno != ECANCELED)
        say(WARNING, "The slowlog orbit failed: %s", orbit_last_error());
}

void slowlog_start(void) {
    orbit_options options = {
        .name = "slowlog",
        .entry = add_entries,
        .init = create_log,
        .flags = ORBIT_OBSERVE_ONLY,
        .timeout_ms = DEADLINE_MS,
        .on_event = log_crash,
    };
    keeper = orbit_create_from(&options, sizeof options);
    if (!keeper) refuse_to_start(orbit_last_error());
    take_over("slowlog|get", get_command);
    take_over("slowlog|len", length_command);
    take_over("slowlog|reset", reset_command);
}
