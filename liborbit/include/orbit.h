/* Orbit runs a program's own functions in isolation, on snapshots of its memory.
 *
 * Every function is thread-safe, and none is async-signal-safe or a cancellation point. Failure is
 * NULL or -1 with errno set, and orbit_last_error() explains it.
 *
 *   ENODEV      the back end cannot be used here   EINVAL     bad argument, handle or side
 *   EOWNERDEAD  the task crashed or hit a limit    ETIMEDOUT  the call ran past its deadline
 *   ECANCELED   cancelled, skipped or destroyed    EAGAIN     the queue is full, or not done yet
 *   ESRCH       the orbit is dead and stays dead   ECHILD     it belongs to the parent process
 *   E2BIG       past a stated size limit           ENOMEM     out of memory
 *   EPERM       the orbit may not make this change ENOTSUP    this program cannot run in a guest
 *   ESTALE      the host changed what the call had borrowed
 *
 * Handles are not addresses: one that is null, destroyed or made up gives EINVAL. Functions are for
 * the host unless they say otherwise.
 *
 * A struct that travels with its size may grow at its end in later versions. Zero it, set what you
 * need, and pass its sizeof. Enums may gain values.
 */
#ifndef ORBIT_H
#define ORBIT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* In C++, an enum holds values that it does not list only if it has a fixed type. */
#if defined(__cplusplus) && __cplusplus >= 201103L
#define ORBIT_OPEN : unsigned
#else
#define ORBIT_OPEN
#endif

#define ORBIT_VERSION "0.1.0"

/* Past one of these, the answer is E2BIG. */
enum {
    ORBIT_MAX_NAME = 255,         /* bytes in an orbit's name */
    ORBIT_MAX_ARGUMENT = 1 << 20, /* bytes in a call's argument, and in a saved state */
    ORBIT_MAX_AREAS = 1024,       /* areas in one call */
    ORBIT_MAX_UPDATE = 1 << 30,   /* bytes in the records of one update */
    ORBIT_MAX_RECORDS = 1 << 20,  /* records in one update */
    ORBIT_MAX_HANDLES = 1 << 24   /* live handles of each type */
};
/* Bytes that one area may reserve (E2BIG), and bytes of arguments in one queue (EAGAIN).
 * Queued copies of the globals may take as much again, or the memory limit if that is more. */
#define ORBIT_MAX_RESERVE ((size_t)16 << 40)
#define ORBIT_MAX_QUEUED_BYTES ((size_t)256 << 20)
/* For a deadline, or a number of restarts. */
#define ORBIT_UNLIMITED (~(uint64_t)0)

/* In C++ this type and a namespace cannot share a name, so orbit.hpp uses `orbits`. */
typedef struct orbit orbit;
typedef struct orbit_area orbit_area;
typedef struct orbit_future orbit_future;
typedef struct orbit_update {
    void *opaque;
} orbit_update;

/* argbuf is a writable copy of the call's argument, aligned to 64 bytes, or NULL if that is empty.
 * It lasts until the task returns. store is what init returned. */
typedef long (*orbit_entry)(void *argbuf, void *store);

/* ---- The process ---- */

/* The library's ORBIT_VERSION. Either side. */
const char *orbit_version(void);
/* Either side. */
bool orbit_is_inside(void);
/* Opens KVM now, so that orbits can use it after setuid or chroot, and in children forked later.
 * Without KVM it fails only if ORBIT_BACKEND is kvm. */
int orbit_prepare(void);
/* Lets Orbit hold writers by parking every thread with a signal, where it may not use a blocking
 * userfaultfd. A thread's poll, epoll_wait or sleep can then end with EINTR. */
int orbit_allow_parking(void);
/* Has no effect, since orbits need none of the program's signals. It accepts SIGUSR1, SIGUSR2,
 * SIGURG and the real-time signals. */
int orbit_set_signal(int number);

/* ---- Failures ----
 *
 * These leave errno alone when they succeed, and what they give lasts until this thread's next
 * failure. */

/* This thread's last failure, in words. For a crash: cause, address and backtrace, which is when
 * debug information is read. Never NULL. Either side. */
const char *orbit_last_error(void);

enum orbit_cause ORBIT_OPEN {
    ORBIT_CAUSE_OTHER,
    ORBIT_CAUSE_BAD_READ,
    ORBIT_CAUSE_BAD_WRITE,
    ORBIT_CAUSE_BAD_JUMP,
    ORBIT_CAUSE_STACK_OVERFLOW,
    ORBIT_CAUSE_AREA_NOT_NAMED,
    ORBIT_CAUSE_BORROW_REFUSED,
    ORBIT_CAUSE_BUS_ERROR,
    ORBIT_CAUSE_ARITHMETIC,
    ORBIT_CAUSE_ILLEGAL_INSTRUCTION,
    ORBIT_CAUSE_PROTECTION_FAULT,
    ORBIT_CAUSE_BREAKPOINT,
    ORBIT_CAUSE_ABORT, /* also a failed assert, and an uncaught exception */
    ORBIT_CAUSE_SIGNAL,
    ORBIT_CAUSE_EXIT,
    ORBIT_CAUSE_PANIC,
    ORBIT_CAUSE_INVALID_FREE,
    ORBIT_CAUSE_DEADLOCK,
    ORBIT_CAUSE_MEMORY_LIMIT,
    ORBIT_CAUSE_CORRUPTION,
    ORBIT_CAUSE_TIMEOUT
};

typedef struct orbit_crash {
    enum orbit_cause cause;
    int code;                   /* the signal, or the exit status */
    void *address;              /* the memory at fault, if has_address */
    const char *message;        /* the task's last words on stderr before it aborted, or "" */
    const uintptr_t *backtrace; /* code addresses, innermost first */
    size_t depth;
    bool has_address;
    bool in_init; /* init crashed, and the call never ran */
} orbit_crash;

typedef struct orbit_frame {
    uintptr_t address;
    const char *function; /* demangled; each of these is NULL if it is unknown */
    const char *file;
    const char *module;
    unsigned line;
} orbit_frame;

/* The crash or missed deadline behind this thread's last failure; ENOENT if there is none. This
 * reads no debug information. */
int orbit_last_crash(orbit_crash *crash, size_t size);
/* Its frames by name, inlined ones included; ENOENT past the last. */
int orbit_last_frame(size_t index, orbit_frame *frame, size_t size);

/* ---- Orbits ---- */

enum {
    ORBIT_OBSERVE_ONLY = 1,      /* may push data, but no modification or operation */
    ORBIT_NO_RESTART = 2,        /* by default a crash fails one call, and init runs again */
    ORBIT_INHERIT_MEMORY = 4,    /* copy all private memory now, and keep shared mappings shared */
    ORBIT_INHERIT_FDS = 8,       /* duplicate all descriptors; by default only 1 and 2 */
    ORBIT_REFUSE_BORROWING = 16, /* crash on host memory that is no area, global or code */
    ORBIT_NO_SOCKET = 32,        /* keep the orbit off the socket that orbit-vmm uses */
    ORBIT_FRESH = 64,            /* nothing that a call reads of the host is older than the call */
    ORBIT_NO_NETWORK = 128,      /* tasks may make no socket but a pair; granted ones still work */
    ORBIT_ON_KVM = 256,          /* insist on a KVM guest, whatever ORBIT_BACKEND says */
    ORBIT_ON_PROCESS = 512 /* insist on a helper process, which by default stands in for KVM */
};

enum orbit_limit ORBIT_OPEN {
    ORBIT_LIMIT_TIMEOUT_MS,   /* of one call; 300,000 by default; 0 or ORBIT_UNLIMITED for none */
    ORBIT_LIMIT_MEMORY_BYTES, /* at least 2 MiB; 1 GiB by default */
    ORBIT_LIMIT_CPU_PERCENT,  /* of one core, from 1 to the default of 100 */
    ORBIT_LIMIT_QUEUE_LENGTH, /* calls behind the running one; 16,384 by default */
    ORBIT_LIMIT_POLLING_US,   /* how long either side may spin before it sleeps; 200 by default */
    ORBIT_LIMIT_DESCRIPTORS   /* that tasks may have open, besides the host's; 256 by default */
};

enum orbit_event ORBIT_OPEN { ORBIT_EVENT_CRASHED, ORBIT_EVENT_RESTARTED, ORBIT_EVENT_DIED };
/* Runs in the host, on the orbit's thread, before the failed call's caller hears of it. It cannot
 * wait for that orbit. For ORBIT_EVENT_CRASHED, errno and the orbit_last_ functions say why. */
typedef void (*orbit_event_handler)(enum orbit_event event, void *context);

/* Zero is the default of every field but name. */
typedef struct orbit_options {
    const char *name;
    orbit_entry entry;
    void *(*init)(void);
    unsigned flags;
    unsigned cpu_percent;
    uint64_t timeout_ms;
    uint64_t memory_bytes;
    uint64_t queue_length;
    uint64_t max_restarts;
    const int *fds; /* granted before init runs */
    size_t nfd;
    const char *cgroup; /* a directory for the orbit's thread; in v2, a threaded child of ours */
    const void *saved_state;
    size_t saved_state_size;
    orbit_event_handler on_event;
    void *event_context;
    const char *dump_directory; /* gets a core at each crash and missed deadline */
    uint64_t dump_limit;        /* bytes for all cores there, 1 GiB by default; the oldest go */
    uint64_t descriptors;       /* see ORBIT_LIMIT_DESCRIPTORS */
} orbit_options;

/* Without ORBIT_FRESH the orbit gets a copy of the globals and of this thread's thread-locals. init
 * may be NULL, and so may entry if every call brings its own function. */
orbit *orbit_create(const char *name, orbit_entry entry, void *(*init)(void));
orbit *orbit_create_with(const char *name, orbit_entry entry, void *(*init)(void), unsigned flags);
orbit *orbit_create_from(const orbit_options *options, size_t size);
/* Takes effect at once, for a running call too. */
int orbit_set_limit(orbit *ob, enum orbit_limit limit, uint64_t value);
/* How many crashes and missed deadlines the orbit survives: 0 up to ORBIT_UNLIMITED, the default.
 */
int orbit_set_max_restarts(orbit *ob, uint64_t count);
/* handler may be NULL. An event that has begun still goes to the old one. */
int orbit_set_event_handler(orbit *ob, orbit_event_handler handler, void *context);
/* Keeps a copy of these bytes for init, at every later start. */
int orbit_save_state(orbit *ob, const void *state, size_t size);
/* In the orbit: the state that init started with, or NULL and 0 for none. size may be NULL. */
const void *orbit_saved_state(size_t *size);
/* Duplicates fd into the orbit under the same number. */
int orbit_grant_fd(orbit *ob, int fd);
/* Closes the orbit's duplicate. */
int orbit_revoke_fd(orbit *ob, int fd);
/* Lets updates modify this range too. By default they may modify only the call's areas. */
int orbit_allow_modify(orbit *ob, void *start, size_t size);
/* Takes that back. Do it before the memory is freed. */
int orbit_forbid_modify(orbit *ob, void *start, size_t size);
/* Stops a running task. Outstanding futures fail with ECANCELED and must still be freed. */
int orbit_destroy(orbit *ob);

enum orbit_activity ORBIT_OPEN {
    ORBIT_STARTING,
    ORBIT_IDLE,
    ORBIT_RUNNING,
    ORBIT_DEAD,
    ORBIT_PAUSED
};

/* How other threads are kept from writing while a call takes its areas and globals. For a better
 * one, see orbit_allow_parking, or run with CAP_SYS_PTRACE or access to /dev/userfaultfd. */
enum orbit_hold { ORBIT_HOLD_NONE, ORBIT_HOLD_SIGNAL, ORBIT_HOLD_USERFAULTFD };

/* Where an orbit's tasks run. */
enum orbit_backend { ORBIT_BACKEND_KVM, ORBIT_BACKEND_PROCESS };

/* Totals run from the orbit's creation, across restarts. */
typedef struct orbit_stats {
    uint64_t calls; /* accepted */
    uint64_t returned;
    uint64_t queued; /* now */
    uint64_t crashes;
    uint64_t timeouts;
    uint64_t cancelled; /* replaced and skipped ones too */
    uint64_t restarts;
    uint64_t updates;
    uint64_t exits;                    /* times that the guest stopped for the VMM */
    uint64_t system_calls;             /* those that the host carried out */
    uint64_t unsupported_system_calls; /* those answered with ENOSYS */
    uint64_t memory_bytes;             /* what counts toward the limit now */
    uint64_t borrowed_pages;           /* since the last restart */
    uint64_t cpu_time_ns;
    enum orbit_activity activity;
    /* How long the calls that returned ran, within 7%; 0 before the first. */
    uint64_t latency_p50_ns, latency_p90_ns, latency_p99_ns, latency_max_ns;
    uint64_t copied_bytes; /* copies of globals or inherited memory, beside memory_bytes */
    uint64_t hold;         /* an enum orbit_hold */
    uint64_t renewals;     /* times that a fresh orbit gave back what it had read of the host */
    uint64_t disturbed;    /* calls that ended with any orbit_changes */
    uint64_t refused_system_calls; /* that a process could have made; see orbit_last_refusal */
    uint64_t lost_writes;          /* those that wrote to a descriptor that was not granted */
    uint64_t backend;              /* an enum orbit_backend */
} orbit_stats;

int orbit_get_stats(orbit *ob, orbit_stats *stats, size_t size);
/* The counters of all orbits in Prometheus's text format. Writes and returns as snprintf does. */
long orbit_metrics(char *buffer, size_t size);
/* The last system call that the orbit refused a task, with the reason and the way round it, or "".
 * Writes and returns as snprintf does. */
long orbit_last_refusal(orbit *ob, char *buffer, size_t size);
/* Returns how many host pages the orbit has borrowed, and stores the first `capacity` of them. */
long orbit_borrowed_pages(orbit *ob, void **pages, size_t capacity);

/* ---- Areas ---- */

enum {
    ORBIT_AREA_COW = 1,  /* with neither this nor COPY, the mode is chosen per page */
    ORBIT_AREA_COPY = 2, /* the mode for memory that the kernel pins: io_uring, O_DIRECT */
    /* No other thread writes the area, or allocates in it, while a function here is handed the
     * area or a future that holds a snapshot of it. A future holds its snapshots until a function
     * has reported the call's end. */
    ORBIT_AREA_EXCLUSIVE = 4
};

/* Zero is the default of every field. */
typedef struct orbit_area_options {
    size_t init_size;
    size_t reserve;        /* what the area can grow to, in whole GiB; 64 GiB by default */
    size_t snapshot_limit; /* what its snapshots may cost before calls fail with ENOMEM */
    unsigned flags;
    unsigned unused; /* must be zero */
    void *address;   /* its start: a multiple of 1 GiB, with all of reserve free, or else EEXIST */
} orbit_area_options;

/* Why an area is frozen, so that a page which the host writes is stored twice. */
enum {
    ORBIT_NOT_FROZEN,
    ORBIT_FROZEN_IN_USE,    /* a call holds a snapshot */
    ORBIT_FROZEN_THAWING,   /* it is thawing, or will once calls come less often */
    ORBIT_FROZEN_SMALL,     /* it is small, and quicker so */
    ORBIT_FROZEN_FORKED,    /* the process has forked */
    ORBIT_FROZEN_NO_HOLD,   /* there is no hold on writers */
    ORBIT_FROZEN_FAILED,    /* holding its writers or remapping it keeps failing */
    ORBIT_FROZEN_DIRECT_IO, /* the hold does not stop the process's direct I/O or io_uring */
    ORBIT_FROZEN_ALTERED,   /* the program has changed part of its mapping */
    ORBIT_FROZEN_NO_PROC,   /* the process has no /proc */
    ORBIT_FROZEN_OWN_HEAP,  /* Orbit's own allocations come from it */
};

typedef struct orbit_area_stats {
    void *base;
    size_t size;
    size_t reserved;
    size_t written_pages;     /* what the last snapshot found changed */
    size_t versions;          /* snapshots that are held */
    size_t snapshot_bytes;    /* what counts toward snapshot_limit */
    size_t frozen;            /* ORBIT_NOT_FROZEN, or the reason */
    uint64_t longest_hold_ns; /* the longest that its last thaw kept writers waiting */
    size_t huge_bytes;        /* what is known to be in huge pages */
} orbit_area_stats;

/* The area grows beyond init_size without moving. ob may be NULL: any orbit can be called with any
 * area, and maps it at the first such call. */
orbit_area *orbit_area_create(size_t init_size, orbit *ob);
orbit_area *orbit_area_create_with(size_t init_size, orbit *ob, unsigned flags);
orbit_area *orbit_area_create_from(const orbit_area_options *options, size_t size);
int orbit_area_get_stats(orbit_area *area, orbit_area_stats *stats, size_t size);
/* Gives back what finished snapshots cost. Where there is a hold on writers, that also happens by
 * itself. Where there is none, the caller promises that nobody writes the area now. */
int orbit_area_settle(orbit_area *area);
/* Calls that were already made keep their snapshots. */
int orbit_area_destroy(orbit_area *area);

/* Blocks are aligned to 16 bytes, and a size of 0 gets a block of its own. A pointer that is not a
 * live block of the area is refused with EINVAL.
 *
 * Either side. In a task new blocks come from the orbit's heap; freeing one of the host's does
 * nothing, and resizing one is refused. */
void *orbit_alloc(orbit_area *area, size_t size);
void *orbit_calloc(orbit_area *area, size_t count, size_t size);
void *orbit_realloc(orbit_area *area, void *pointer, size_t size);
void orbit_free(orbit_area *area, void *pointer);

/* ---- Calls ---- */

enum {
    ORBIT_FULL_SNAPSHOT = 1,  /* drop the orbit's mappings and the tracking after this call */
    ORBIT_SKIP_IF_BUSY = 2,   /* fail with ECANCELED if a call is running or queued */
    ORBIT_SKIP_SAME_ARG = 4,  /* the same, if that call has this function and an equal argument */
    ORBIT_REPLACE_QUEUED = 8, /* cancel the calls that have not started */
    ORBIT_WITH_GLOBALS = 16,  /* start the orbit afresh, init included, on the globals as of now */
    ORBIT_FAIL_IF_CHANGED = 32, /* fail with ESTALE if the task returns with any orbit_changes */
    ORBIT_WRITERS_HELD = 128 /* the caller keeps other threads from changing what the task reads */
};

/* Runs func_once, or the entry if that is NULL. On success errno is 0, so a task may return -1.
 * Updates that the task pushes are dropped. */
long orbit_call(orbit *ob, size_t narea, orbit_area **areas, orbit_entry func_once, void *arg,
                size_t argsize);
/* The same, with flags. */
long orbit_call_with(orbit *ob, int flags, size_t narea, orbit_area **areas, orbit_entry func_once,
                     void *arg, size_t argsize);
/* The snapshot is complete when this returns. Calls run in order. */
orbit_future *orbit_call_async(orbit *ob, int flags, size_t narea, orbit_area **areas,
                               orbit_entry func_once, void *arg, size_t argsize);
/* Waits for the call to end. result may be NULL. */
int orbit_future_get(orbit_future *f, long *result);
/* The same for at most timeout_ms, unless that is negative; EAGAIN if the call goes on. */
int orbit_future_wait(orbit_future *f, int timeout_ms, long *result);

/* Whether a task may have read parts of the host from different times. It goes by pages. */
typedef struct orbit_changes {
    size_t changed_pages; /* borrowed, and no longer as the host had them when the task returned */
    size_t late_pages;    /* writable, and borrowed after the snapshot of a call with globals */
    void *example;        /* one such page, or NULL */
} orbit_changes;

/* 1 if there are any and 0 if not; EAGAIN if the call goes on. Without ORBIT_FRESH, only calls with
 * ORBIT_WITH_GLOBALS or ORBIT_FAIL_IF_CHANGED are compared, and others give EINVAL. */
int orbit_future_changes(orbit_future *f, orbit_changes *changes, size_t size);
/* Readable when an update or the result is ready. Owned by the future: poll it, never read it. */
int orbit_future_fd(orbit_future *f);
/* Cancels the call, queued or running. Stopping a running task restarts its orbit. A call that has
 * ended keeps its outcome. */
int orbit_future_cancel(orbit_future *f);
/* An unfinished call goes on, and its outcome is dropped. f may be NULL. */
void orbit_future_free(orbit_future *f);

/* ---- Updates: in the orbit ---- */

/* The update ends when it is pushed or released, or with the call. */
orbit_update *orbit_update_create(void);
/* Returns the bytes' place in scratch, an address that holds in the host too and is aligned to 16
 * bytes. data may be NULL, for zeros to be filled in before the push. */
void *orbit_update_add_data(orbit_update *update, const void *data, size_t size);
int orbit_update_add_modify(orbit_update *update, void *target, const void *value, size_t size);
/* The host will run operation on a copy of arg or, if argsize is 0, on arg itself. */
int orbit_update_add_operation(orbit_update *update, void (*operation)(void *), void *arg,
                               size_t argsize);
/* Hands the update over, and returns 0. f is NULL for the running call, or orbit_current_future()
 * of it. */
long orbit_push(orbit_update *update, orbit_future *f);
orbit_future *orbit_current_future(void);

/* ---- Updates: in the host ---- */

enum orbit_record_kind ORBIT_OPEN {
    ORBIT_RECORD_DATA,
    ORBIT_RECORD_MODIFY,
    ORBIT_RECORD_OPERATION
};
/* data is the record's bytes, the new value, or what the operation will be given. */
typedef struct orbit_record {
    enum orbit_record_kind kind;
    void *data;
    size_t size;
} orbit_record;

/* Waits. 1: *update is filled and must be released. 0: the call returned and nothing is left. A
 * call that failed gives its updates first, and then -1. */
long pull_orbit(orbit_future *f, orbit_update *update);
/* The same for at most timeout_ms, unless that is negative; EAGAIN if the call goes on. */
long orbit_pull_wait(orbit_future *f, int timeout_ms, orbit_update *update);
/* NULL at the end. */
const orbit_record *orbit_update_first(const orbit_update *update);
const orbit_record *orbit_update_next(const orbit_update *update, const orbit_record *record);
/* What a record would modify or run, or NULL for data. Only orbit_apply checks it. */
void *orbit_record_target(const orbit_update *update, const orbit_record *record);
/* Applies every modification and operation in order, or none of them: EPERM if a target is outside
 * the call's living areas and the allowed ranges, or an operation is not the host's code. If
 * a range is forbidden in the meantime, the update stops there with EPERM. */
int orbit_apply(orbit_update *update);
/* Either side. update may be NULL, empty or released. */
void orbit_update_release(orbit_update *update);

#undef ORBIT_OPEN

#ifdef __cplusplus
}
#endif
#endif
