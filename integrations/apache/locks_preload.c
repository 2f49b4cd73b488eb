/* For LD_PRELOAD: wraps APR's mutexes, and records who holds them.
 *
 * It reads no clock and takes no lock. Until the watchdog's module gives it a table it only passes
 * calls on, so it is harmless in the other programs that inherit LD_PRELOAD. */
#include "locks.h"

#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <unistd.h>

#include <apr_thread_cond.h>
#include <apr_thread_mutex.h>

#define PLACE __builtin_return_address(0)

/* APR's own function of this name. */
#define NEXT(name)                                                                                 \
    ({                                                                                             \
        static __typeof__(name) *_Atomic next;                                                     \
        if (!next) next = dlsym(RTLD_NEXT, #name);                                                 \
        next;                                                                                      \
    })

static struct lock_table *_Atomic table;
static pthread_key_t slot_key;
static __thread __attribute__((tls_model("initial-exec"))) struct {
    struct thread_slot *slot;
    bool looked;
} self;

static void free_slot(void *data) {
    struct thread_slot *slot = data;
    self.slot = NULL;
    /* A lock that outlives its thread stays on record, and is reported. */
    for (int i = 0; i < MAX_HELD; i++)
        if (slot->held[i].mutex) return;
    slot->thread = 0;
}

int orbit_record_locks(struct lock_table *new_table) {
    int error = pthread_key_create(&slot_key, free_slot);
    if (!error) table = new_table;
    return error;
}

static struct thread_slot *own_slot(void) {
    if (self.looked || !table) return self.slot;
    self.looked = true;
    int thread = gettid();
    for (int i = 0; i < table->count; i++) {
        int nobody = 0;
        if (atomic_compare_exchange_strong(&table->slots[i].thread, &nobody, thread)) {
            pthread_setspecific(slot_key, &table->slots[i]);
            return self.slot = &table->slots[i];
        }
    }
    table->unwatched++;
    return NULL;
}

static void note_waiting(const void *mutex) {
    struct thread_slot *slot = own_slot();
    if (slot) atomic_store_explicit(&slot->waits_for, mutex, memory_order_relaxed);
}

/* Ends a wait, and records the hold if status says that the mutex was taken. Returns status. */
static apr_status_t note_attempt(apr_status_t status, const void *mutex, const void *place) {
    note_waiting(NULL);
    struct thread_slot *slot = status == APR_SUCCESS ? self.slot : NULL;
    for (int i = 0; slot && i < MAX_HELD; i++) {
        struct held_lock *held = &slot->held[i];
        if (!held->mutex) {
            held->place = place;
            held->serial = ++slot->last_serial;
            atomic_store_explicit(&held->mutex, mutex, memory_order_release);
            break;
        }
    }
    return status;
}

/* Of a nested mutex, the newest hold ends. */
static void note_release(const void *mutex) {
    struct held_lock *newest = NULL;
    for (int i = 0; self.slot && i < MAX_HELD; i++) {
        struct held_lock *held = &self.slot->held[i];
        if (held->mutex == mutex && (!newest || held->serial > newest->serial)) newest = held;
    }
    if (newest) atomic_store_explicit(&newest->mutex, NULL, memory_order_release);
}

apr_status_t apr_thread_mutex_lock(apr_thread_mutex_t *mutex) {
    note_waiting(mutex);
    return note_attempt(NEXT(apr_thread_mutex_lock)(mutex), mutex, PLACE);
}

apr_status_t apr_thread_mutex_timedlock(apr_thread_mutex_t *mutex, apr_interval_time_t timeout) {
    note_waiting(mutex);
    return note_attempt(NEXT(apr_thread_mutex_timedlock)(mutex, timeout), mutex, PLACE);
}

apr_status_t apr_thread_mutex_trylock(apr_thread_mutex_t *mutex) {
    return note_attempt(NEXT(apr_thread_mutex_trylock)(mutex), mutex, PLACE);
}

apr_status_t apr_thread_mutex_unlock(apr_thread_mutex_t *mutex) {
    note_release(mutex);
    return NEXT(apr_thread_mutex_unlock)(mutex);
}

/* A wait for a condition gives up the mutex, and takes it again however the wait ends. */

apr_status_t apr_thread_cond_wait(apr_thread_cond_t *condition, apr_thread_mutex_t *mutex) {
    note_release(mutex);
    apr_status_t status = NEXT(apr_thread_cond_wait)(condition, mutex);
    note_attempt(APR_SUCCESS, mutex, PLACE);
    return status;
}

apr_status_t apr_thread_cond_timedwait(apr_thread_cond_t *condition, apr_thread_mutex_t *mutex,
                                       apr_interval_time_t timeout) {
    note_release(mutex);
    apr_status_t status = NEXT(apr_thread_cond_timedwait)(condition, mutex, timeout);
    note_attempt(APR_SUCCESS, mutex, PLACE);
    return status;
}
