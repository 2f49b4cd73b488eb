// Two lists share their code and their element type. The task, a thread, walks one of them.
#include <pthread.h>
#include <string.h>

#include "list.h"

struct user {
    char *name;
    char *motto;
};
struct server {
    struct list *active, *banned;
};

static long name_length(void *user) { return (long)strlen(((struct user *)user)->name); }
static long motto_length(void *user) { return (long)strlen(((struct user *)user)->motto); }

void *task(void *argument) {
    struct server *server = argument;
    return (void *)list_each(server->active, name_length);
}

int main(void) {
    struct server *server = xmalloc(sizeof *server); // site: heap
    server->active = list_new();
    server->banned = list_new();

    struct user *active = xmalloc(sizeof *active); // site: heap
    active->name = xstrdup("active");              // site: heap
    active->motto = xstrdup("read by the host alone");
    list_push(server->active, active);

    struct user *banned = xmalloc(sizeof *banned);
    banned->name = xstrdup("banned");
    list_push(server->banned, banned);

    pthread_t thread;
    pthread_create(&thread, NULL, task, server);
    return (int)(list_each(server->active, motto_length) + list_each(server->banned, name_length));
}
