/* Moves an uploaded file into place.
 *
 * The target changes in one rename, so a reader sees the old file or the new one wherever the task
 * crashes. Each system call leaves the guest, so the usual upload takes only that one. */
#include "put.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

enum {
    CREATED = 201,
    REPLACED = 204,
    FORBIDDEN = 403,
    CONFLICT = 409,
    LENGTH_REQUIRED = 411,
    URI_TOO_LONG = 414,
    NOT_IMPLEMENTED = 501,
    INSUFFICIENT_STORAGE = 507
};

struct body {
    const char *file;
};

struct request {
    char *path;
    const struct body *body; /* NULL if the client sent none */
    bool exists;
    bool partial;
    bool create_parents;
};

/* Returns a status or a negative errno. */
static long move_into_place(const struct request *request) {
    if (rename(request->body->file, request->path) != 0) return -errno;
    return request->exists ? REPLACED : CREATED;
}

/* Makes the directories above path, trying the innermost first. Returns 0 or a negative errno. */
static long make_parents(char *path) {
    char *slash = strrchr(path, '/');
    if (!slash || slash == path) return -ENOENT;
    *slash = '\0';
    long result = mkdir(path, 0755) == 0 ? 0 : -errno;
    if (result == -ENOENT && (result = make_parents(path)) == 0)
        result = mkdir(path, 0755) == 0 ? 0 : -errno;
    *slash = '/';
    return result == -EEXIST ? 0 : result;
}

static long status_of(long result) {
    switch (-result) {
    case ENOENT:
    case ENOTDIR:
    case EISDIR:
        return CONFLICT;
    case EACCES:
    case EPERM:
    case EROFS:
        return FORBIDDEN;
    case ENAMETOOLONG:
        return URI_TOO_LONG;
    case ENOSPC:
    case EDQUOT:
        return INSUFFICIENT_STORAGE;
    default:
        return result;
    }
}

static long handle_put(const struct request *request) {
    if (request->path[strlen(request->path) - 1] == '/') return CONFLICT;
    if (request->partial) return NOT_IMPLEMENTED;
#ifndef INJECT_FAULT
    if (!request->body) return LENGTH_REQUIRED;
#endif
    long result = move_into_place(request);
    if (result == -ENOENT && request->create_parents && (result = make_parents(request->path)) == 0)
        result = move_into_place(request);
    return status_of(result);
}

long put_task(void *argument, void *store) {
    (void)store;
    struct put_call *call = argument;
    struct body body = {.file = call->names + strlen(call->names) + 1};
    struct request request = {
        .path = call->names,
        .body = call->has_body ? &body : NULL,
        .exists = call->exists,
        .partial = call->partial,
        .create_parents = call->create_parents,
    };
    return handle_put(&request);
}
