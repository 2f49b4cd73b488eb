/* A background save as a call. To Redis it is a child process: forked, signalled and waited for. */

#include "glue.h"

#include <execinfo.h>
#include <fcntl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

/* Linux gives no process an id above 2^22. Adding our own id keeps servers' temporary files apart.
 */
#define SAVER_PID ((1 << 30) + server_pid)
/* How long a kill waits for the task to stop. It takes longer only in a last system call. */
#define STOP_WAIT_MS 20

pid_t __fork(void);

static orbit *saver;
static orbit_area *heap;
static size_t starter_size;
/* The save that Redis has not yet waited for, its directory, and its end of the pipe that reports
 * progress. */
static orbit_future *save;
static int directory, progress_pipe;
static int killed_by;
/* Noted for each save, since a task has an id of its own. */
static pid_t server_pid;

static pid_t real_pid(void) { return syscall(SYS_getpid); }

/* ---- In the orbit ---- */

FILE *libc_fopen(const char *path, const char *mode) __asm__("fopen");

static long anonymous_at_start;

static long anonymous_kib(void) {
    long kib = 0;
    char line[256];
    FILE *status = libc_fopen("/proc/self/status", "r");
    if (!status) return 0;
    while (fgets(line, sizeof line, status) && sscanf(line, "RssAnon: %ld", &kib) != 1) continue;
    fclose(status);
    return kib;
}

/* Redis sums a child's smaps to report what copy-on-write costs. Here those are the server's own
 * mappings, and the copies are what it has gained in anonymous memory. */
INTERPOSED FILE *fopen64(const char *path, const char *mode) {
    static char smaps[64];
    if (!orbit_is_inside() || strcmp(path, "/proc/self/smaps") != 0) return libc_fopen(path, mode);
    long copied = anonymous_kib() - anonymous_at_start;
    int length = snprintf(smaps, sizeof smaps, "Private_Dirty: %ld kB\n", copied > 0 ? copied : 0);
    return fmemopen(smaps, length, "r");
}

/* This names the temporary file, and marks the task's lines in the log. */
INTERPOSED pid_t getpid(void) { return orbit_is_inside() ? SAVER_PID : real_pid(); }

static long write_rdb(void *argument, void *store) {
    UNUSED(argument);
    UNUSED(store);
    anonymous_at_start = anonymous_kib();
    server.in_fork_child = CHILD_TYPE_RDB;
    updateDictResizePolicy();
    /* With this set, Redis does not try to give back the pages that it has saved. */
    server.thp_enabled = 1;
    if (fchdir(directory) != 0) {
        serverLog(LL_WARNING, "Cannot enter the directory to save: %s", strerror(errno));
        return 1;
    }
    /* Every caller of rdbSaveBackground passes these. */
    rdbSaveInfo info;
    if (rdbSave(SLAVE_REQ_NONE, server.rdb_filename, rdbPopulateSaveInfo(&info)) != C_OK) return 1;
    sendChildCowInfo(CHILD_INFO_TYPE_RDB_COW_SIZE, "RDB");
    return 0;
}

static long do_nothing(void *argument, void *store) {
    UNUSED(argument);
    UNUSED(store);
    return 0;
}

/* ---- In the server ---- */

/* Saves are rare, and the orbit's mappings of the heap would count in the server's size. */
static const int CALL_FLAGS = ORBIT_WITH_GLOBALS | ORBIT_FULL_SNAPSHOT | ORBIT_WRITERS_HELD;

static uint64_t setting(const char *name, long long fallback, long long least, long long most) {
    const char *text = getenv(name);
    long long value = fallback;
    if (text && (!string2ll(text, strlen(text), &value) || value < least || value > most))
        refuse_to_start(sdscatfmt(sdsempty(),
                                  "%s is \"%s\": it must be a whole number from %I to %I", name,
                                  text, least, most));
    return value;
}

void save_start(void) {
    uint64_t seconds = setting("ORBIT_REDIS_SAVE_SECONDS", 3600, 0, INT_MAX);
    saver = create_orbit((orbit_options){
        .name = "save",
        .entry = write_rdb,
        .flags = ORBIT_OBSERVE_ONLY,
        .timeout_ms = seconds ? seconds * 1000 : ORBIT_UNLIMITED,
        .memory_bytes = setting("ORBIT_REDIS_SAVE_MIB", 2048, 16, 1 << 20) << 20,
        .cpu_percent = setting("ORBIT_REDIS_SAVE_CPU_PERCENT", 100, 1, 100),
    });
    starter_size = symbol_size((void *)rdbSaveBackground);

    /* What only the first save would pay for is paid now, while the heap is small: loading the
     * unwinder, starting Orbit's background thread and, in a daemon, leaving the parent's heap. */
    void *frame;
    backtrace(&frame, 1);
    heap = orbit_heap();
    if (!heap || orbit_call_with(saver, CALL_FLAGS, 1, &heap, do_nothing, NULL, 0) != 0)
        refuse_to_start(orbit_last_error());
    orbit_heap_thaw();
    memory_frozen();
}

static void take_back_descriptors(void) {
    orbit_revoke_fd(saver, progress_pipe);
    orbit_revoke_fd(saver, directory);
    close(directory);
}

static pid_t begin_save(void) {
    /* Not by its path, whose upper parts may be closed to this user. */
    directory = open(".", O_PATH | O_CLOEXEC);
    if (directory < 0) return -1;
    progress_pipe = server.child_info_pipe[1];
    killed_by = 0;
    server_pid = real_pid();
    if (orbit_grant_fd(saver, directory) == 0 &&
        (progress_pipe < 0 || orbit_grant_fd(saver, progress_pipe) == 0))
        save = orbit_call_async(saver, CALL_FLAGS, 1, &heap, NULL, NULL, 0);
    if (save) return SAVER_PID;
    int cause = errno;
    serverLog(LL_WARNING, "Cannot start the save in its orbit: %s", orbit_last_error());
    take_back_descriptors();
    errno = cause;
    return -1;
}

INTERPOSED pid_t fork(void) {
    /* A save to disk comes from rdbSaveBackground, by way of redisFork. */
    void *frames[3];
    bool is_save = saver && backtrace(frames, 3) == 3 &&
                   (uintptr_t)frames[2] - (uintptr_t)rdbSaveBackground < starter_size;
    memory_frozen();
    if (is_save && moduleCount() == 0) return begin_save();
    if (is_save)
        serverLog(LL_NOTICE, "A module is loaded, so this save uses fork and not an orbit");
    return __fork();
}

/* The signal that would have ended a child which failed as the save just did. */
static int fatal_signal(void) {
    orbit_crash crash;
    if (killed_by) return killed_by;
    if (orbit_last_crash(&crash, sizeof crash) != 0) return SIGKILL;
    switch (crash.cause) {
    case ORBIT_CAUSE_BAD_READ:
    case ORBIT_CAUSE_BAD_WRITE:
    case ORBIT_CAUSE_BAD_JUMP:
    case ORBIT_CAUSE_STACK_OVERFLOW:
        return SIGSEGV;
    case ORBIT_CAUSE_MEMORY_LIMIT:
    case ORBIT_CAUSE_TIMEOUT:
        return SIGKILL;
    default:
        return SIGABRT;
    }
}

INTERPOSED pid_t waitpid(pid_t pid, int *status, int options) {
    if (!save || (pid != -1 && pid != SAVER_PID)) return wait4(pid, status, options, NULL);

    long result;
    bool returned = orbit_future_wait(save, options & WNOHANG ? 0 : -1, &result) == 0;
    if (!returned && errno == EAGAIN) {
        /* A script's debugging session may have a real child meanwhile. */
        pid_t other = pid == -1 ? wait4(-1, status, WNOHANG, NULL) : 0;
        return other > 0 ? other : 0;
    }
    if (status) *status = returned ? W_EXITCODE(result != 0, 0) : W_EXITCODE(0, fatal_signal());
    orbit_future_free(save);
    save = NULL;
    take_back_descriptors();
    return SAVER_PID;
}

INTERPOSED int kill(pid_t pid, int signal) {
    if (pid < 1 << 30 || pid != SAVER_PID) return syscall(SYS_kill, pid, signal);
    if (orbit_is_inside()) return syscall(SYS_kill, real_pid(), signal);
    if (!save) {
        errno = ESRCH;
        return -1;
    }
    if (signal != 0 && !killed_by) {
        killed_by = signal;
        orbit_future_cancel(save);
        orbit_future_wait(save, STOP_WAIT_MS, NULL);
        /* Redis may write a newer file next, which a last rename by the task must not replace. */
        rdbRemoveTempFile(SAVER_PID, 0);
    }
    return 0;
}
