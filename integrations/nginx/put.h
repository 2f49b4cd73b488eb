/* The WebDAV PUT handler: the task that runs in the orbit. It knows nothing of nginx. */
#ifndef PUT_H
#define PUT_H

#include <stdbool.h>

/* A call's argument. It holds no pointer, since the orbit gets a copy. */
struct put_call {
    bool exists;         /* the target does, which is cheaper to find out in the host */
    bool partial;        /* the request has a Content-Range */
    bool create_parents; /* missing directories are made */
    bool has_body;
    char
        names[]; /* the target's path and, if has_body, that of the body's file; each ends in NUL */
};

/* An orbit_entry. Returns an HTTP status, or a negative errno for a failure that has none. */
long put_task(void *argument, void *store);

#endif
