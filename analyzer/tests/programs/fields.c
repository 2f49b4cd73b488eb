// The task follows some fields of a large struct, and leaves the others alone.
#include <stdlib.h>
#include <string.h>

struct lock {
    struct lock *next;
    char *owner;
    char *comment;
};
struct session {
    char buffer[512];
    struct lock *locks;
    struct lock *spare;
    long hits;
};

static long limit = 3; // site: global
static long started;
static const long weights[] = {1, 2};

static int over_limit(long count) { return count > limit; }

long task(struct session *session) {
    long *count = calloc(1, sizeof *count);
    for (struct lock *lock = session->locks; lock; lock = lock->next)
        *count += weights[strlen(lock->owner) % 2];
    session->hits++;
    return over_limit(*count);
}

int main(void) {
    struct session *session = calloc(1, sizeof *session);    // site: heap
    session->locks = calloc(1, sizeof(struct lock));         // site: heap
    session->locks->owner = strdup("first");                 // site: heap
    session->locks->comment = strdup("unread");
    struct lock second = {NULL, "second", NULL};             // site: stack
    session->locks->next = &second;
    session->spare = calloc(1, sizeof(struct lock));
    session->spare->owner = strdup("unreached");
    started++;
    return (int)task(session);
}
