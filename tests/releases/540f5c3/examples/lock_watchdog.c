/* A lock watchdog with a store, and a second function for diagnosis.
 *
 * Workers note their waits in one area, and locks their holders in another. The orbit's entry looks
 * at the workers in each round, and keeps their history in its store. When one has waited too long,
 * the host calls the diagnosis function, which gets the same store and both areas. */
#include <orbit.h>

#include <err.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { WORKERS = 3, PATIENCE = 3, ROUND_US = 20000 };
enum next_step { WATCH, DIAGNOSE, DONE };

struct watched_lock {
    pthread_mutex_t mutex;
    const char *name;
    atomic_int holder;
};

struct worker {
    int id;
    atomic_ulong locks_taken;
    struct watched_lock *_Atomic waits_for;
};

/* The store. It lives in the orbit, where the host's bugs cannot reach it either. */
struct history {
    unsigned long locks_taken[WORKERS];
    int rounds_stuck[WORKERS];
    int suspect;
};

/* These are set before the orbit is made, so its copy of them is right. */
static struct worker *workers;
static struct watched_lock *log_lock;
static sem_t stalled, resume;

static void *new_history(void) { return calloc(1, sizeof(struct history)); }

static long watch(void *arg, void *store) {
    (void)arg;
    struct history *history = store;
    for (int i = 0; i < WORKERS; i++) {
        const bool stuck =
            workers[i].waits_for && workers[i].locks_taken == history->locks_taken[i];
        history->locks_taken[i] = workers[i].locks_taken;
        history->rounds_stuck[i] = stuck ? history->rounds_stuck[i] + 1 : 0;
        if (history->rounds_stuck[i] == PATIENCE) {
            history->suspect = i;
            return DIAGNOSE;
        }
    }
    return WATCH;
}

static long diagnose(void *arg, void *store) {
    (void)arg;
    const struct history *history = store;
    const struct watched_lock *lock = workers[history->suspect].waits_for;
    if (!lock) return WATCH;
    printf("worker %d is stuck on the %s lock, which worker %d has held for %d rounds\n",
           history->suspect, lock->name, lock->holder, history->rounds_stuck[history->suspect]);
    return DONE;
}

static void take(struct worker *self, struct watched_lock *lock) {
    self->waits_for = lock;
    pthread_mutex_lock(&lock->mutex);
    lock->holder = self->id;
    self->waits_for = NULL;
    self->locks_taken++;
}

/* Worker 2 stalls with the lock held, worker 0 wants it, and worker 1 is merely idle. */
static void *work(void *worker) {
    struct worker *self = worker;
    if (self->id == 1) return NULL;
    if (self->id == 0) sem_wait(&stalled);
    take(self, log_lock);
    if (self->id == 2) {
        sem_post(&stalled);
        sem_wait(&resume);
    }
    pthread_mutex_unlock(&log_lock->mutex);
    return NULL;
}

int main(void) {
    orbit_area *areas[] = {orbit_area_create(4096, NULL), orbit_area_create(4096, NULL)};
    workers = orbit_calloc(areas[0], WORKERS, sizeof *workers);
    log_lock = orbit_calloc(areas[1], 1, sizeof *log_lock);
    orbit *watchdog = orbit_create_with("lock-watchdog", watch, new_history, ORBIT_OBSERVE_ONLY);
    if (!workers || !log_lock || !watchdog) errx(1, "%s", orbit_last_error());

    pthread_t threads[WORKERS];
    log_lock->name = "log";
    pthread_mutex_init(&log_lock->mutex, NULL);
    sem_init(&stalled, 0, 0);
    sem_init(&resume, 0, 0);
    for (int i = 0; i < WORKERS; i++) {
        workers[i].id = i;
        if (pthread_create(&threads[i], NULL, work, &workers[i]) != 0) errx(1, "no thread");
    }

    for (long step = WATCH; step != DONE;) {
        if (step == WATCH) {
            usleep(ROUND_US);
            step = orbit_call(watchdog, 1, areas, NULL, NULL, 0);
        } else {
            step = orbit_call(watchdog, 2, areas, diagnose, NULL, 0);
        }
        if (step == -1) errx(1, "%s", orbit_last_error());
    }

    sem_post(&resume);
    for (int i = 0; i < WORKERS; i++) pthread_join(threads[i], NULL);
    puts("all workers have finished");
    orbit_destroy(watchdog);
    orbit_area_destroy(areas[0]);
    orbit_area_destroy(areas[1]);
    return 0;
}
