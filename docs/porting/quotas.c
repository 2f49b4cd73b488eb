/* A server with a checker, which counts the users who are over their quota. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct quota {
    long used, limit;
};

struct user {
    char *name;
    struct quota *quota;
    struct user *next;
};

static struct user *users;

static void add_user(const char *name) {
    struct user *user = calloc(1, sizeof *user);
    user->name = strdup(name);
    user->quota = calloc(1, sizeof *user->quota);
    user->quota->limit = 100;
    user->next = users;
    users = user;
}

static long check(const struct user *first) {
    long over = 0;
    for (const struct user *user = first; user; user = user->next)
        if (strcmp(user->name, "root") != 0)
            over += user->quota->used > user->quota->limit;
    return over;
}

static void *checker(void *first) { return (void *)check(first); }

static long run_check(void) {
    pthread_t thread;
    void *over = NULL;
    pthread_create(&thread, NULL, checker, users);
    pthread_join(thread, &over);
    return (long)over;
}

int main(void) {
    add_user("root");
    add_user("backup");
    printf("%ld over quota\n", run_check());
    users->quota->used = 150;
    printf("%ld over quota\n", run_check());
}
