/* The malloc of an audited program. Every object has pages of its own, so a page that an orbit
 * borrows names one object, with its size and the stack that allocated it.
 *
 * An object lies in a span, a power of two of pages. A freed span waits in a queue before it is
 * used again. One that an orbit has borrowed is never used again, and keeps its contents.
 *
 * liborbit finds orbit_audit_v1 with dlsym; vmm/src/audit/heap.rs is the other side of it. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include <unwind.h>

#define EXPORT __attribute__((visibility("default")))

enum { PAGE = 4096, HEADER = 16, MAX_DEPTH = 48, BUCKETS = 1 << 16 };
/* The heap is 1 TiB of addresses, opened 16 MiB at a time. The largest span is 64 GiB. */
enum { PAGES = 1 << 28, STEP = 1 << 12, CLASSES = 25 };
/* How many freed spans of one size wait to be used again. */
enum { RESTING_PAGES = 8192, RESTING_SPANS = 64 };
#define STACK_BYTES ((size_t)4 << 30)

struct stack {
    const struct stack *next;
    size_t depth;
    uintptr_t calls[];
};

/* What liborbit is told of an object. */
struct object {
    uintptr_t start;
    size_t size;
    uint64_t serial;
    const struct stack *stack;
    bool freed;
};

/* A span is known by the number of its first page. Page 0 is a guard, so 0 means none. */
struct span {
    struct object object;
    uint32_t next;
    uint8_t class;
    bool borrowed;
};

struct queue {
    uint32_t first, last, length;
};

/* The start of the file that orbit-vmm reads afterwards. */
struct log {
    _Atomic uint64_t used, programs;
    unsigned char records[];
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char *heap, *stack_space;
static struct span *spans;
static uint32_t *span_of_page;
static size_t used_pages = 1, open_pages = 1, stack_bytes;
static uint64_t last_serial;
static struct queue resting[CLASSES];
static const struct stack *stacks[BUCKETS];
static struct log *log_file;
static size_t log_capacity;

static _Noreturn void give_up(const char *message) {
    const ssize_t ignored = write(STDERR_FILENO, message, strlen(message));
    (void)ignored;
    _exit(125);
}

static void *reserve(size_t size, int protection) {
    void *start = mmap(NULL, size, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start == MAP_FAILED)
        give_up("orbit-vmm: the audit cannot reserve 1 TiB of addresses: lift `ulimit -v`\n");
    madvise(start, size, MADV_DONTDUMP);
    return start;
}

static void enter(void) {
    pthread_mutex_lock(&lock);
    if (heap) return;
    heap = reserve((size_t)PAGES * PAGE, PROT_NONE);
    spans = reserve(PAGES * sizeof *spans, PROT_NONE);
    span_of_page = reserve(PAGES * sizeof *span_of_page, PROT_NONE);
    stack_space = reserve(STACK_BYTES, PROT_READ | PROT_WRITE);
}

static void leave(void) { pthread_mutex_unlock(&lock); }

static bool is_ours(const void *pointer) {
    return heap && (uintptr_t)pointer - (uintptr_t)heap < (size_t)PAGES * PAGE;
}

static size_t page_number(const void *pointer) {
    return (size_t)((const char *)pointer - heap) / PAGE;
}

/* Each step is one to one, so a change to a single word always shows. */
static uint64_t digest(const void *bytes, size_t size) {
    uint64_t sum = size;
    for (size_t done = 0; done < size; done += sizeof sum) {
        uint64_t word = 0;
        if (size - done >= sizeof word) {
            memcpy(&word, (const char *)bytes + done, sizeof word);
        } else {
            memcpy(&word, (const char *)bytes + done, size - done);
        }
        sum = (sum ^ word) * 0x9e3779b97f4a7c15;
        sum ^= sum >> 32;
    }
    return sum;
}

/* ---- Stacks ---- */

struct trace {
    size_t depth;
    uintptr_t calls[MAX_DEPTH];
};

static _Unwind_Reason_Code add_call(struct _Unwind_Context *context, void *argument) {
    struct trace *trace = argument;
    const uintptr_t after = _Unwind_GetIP(context);
    if (after) trace->calls[trace->depth++] = after - 1;
    return after && trace->depth < MAX_DEPTH ? _URC_NO_REASON : _URC_END_OF_STACK;
}

static void take_trace(struct trace *trace) {
    static atomic_bool watching_forks;
    trace->depth = 0;
    /* Until libc has started, only the loader allocates, and it cannot be asked about modules. */
    if (!environ && !watching_forks) return;
    /* Being first to register puts this lock inside those of other handlers, which may allocate. */
    if (!atomic_exchange(&watching_forks, true)) pthread_atfork(enter, leave, leave);
    _Unwind_Backtrace(add_call, trace);
}

/* The one lasting copy of a trace. The lock is held. */
static const struct stack *intern(const struct trace *trace) {
    const size_t size = trace->depth * sizeof *trace->calls;
    const struct stack **bucket = &stacks[digest(trace->calls, size) % BUCKETS];
    for (const struct stack *known = *bucket; known; known = known->next)
        if (known->depth == trace->depth && !memcmp(known->calls, trace->calls, size)) return known;
    if (stack_bytes + sizeof(struct stack) + size > STACK_BYTES)
        give_up("orbit-vmm: the audit has 4 GiB of call stacks: audit a shorter run\n");
    struct stack *added = (struct stack *)(stack_space + stack_bytes);
    stack_bytes += sizeof *added + size;
    added->next = *bucket;
    added->depth = trace->depth;
    memcpy(added->calls, trace->calls, size);
    return *bucket = added;
}

/* ---- Spans. The lock is held. ---- */

static bool open_up(size_t pages) {
    const int rights = PROT_READ | PROT_WRITE;
    pages = (pages + STEP - 1) / STEP * STEP;
    if (pages >= PAGES || mprotect(heap + open_pages * PAGE, (pages - open_pages) * PAGE, rights) ||
        mprotect(spans, pages * sizeof *spans, rights) ||
        mprotect(span_of_page, pages * sizeof *span_of_page, rights))
        return false;
    madvise(heap + open_pages * PAGE, (pages - open_pages) * PAGE, MADV_DODUMP);
    open_pages = pages;
    return true;
}

static uint32_t take_span(uint8_t class) {
    struct queue *queue = &resting[class];
    while (queue->length > (class ? RESTING_SPANS : RESTING_PAGES)) {
        const uint32_t first = queue->first;
        queue->first = spans[first].next;
        queue->length--;
        if (!spans[first].borrowed) return first;
    }
    const size_t end = used_pages + ((size_t)1 << class);
    if (end > open_pages && !open_up(end)) return 0;
    const uint32_t first = (uint32_t)used_pages;
    while (used_pages < end) span_of_page[used_pages++] = first;
    spans[first].class = class;
    return first;
}

/* Larger spans go back to the kernel, which also leaves them zeroed. */
static void retire_span(uint32_t first) {
    struct span *span = &spans[first];
    span->object.freed = true;
    if (span->borrowed) return;
    char *start = heap + (size_t)first * PAGE;
    const size_t size = (size_t)PAGE << span->class;
    if (span->class && madvise(start, size, MADV_DONTNEED)) memset(start, 0, size);
    struct queue *queue = &resting[span->class];
    *(queue->length++ ? &spans[queue->last].next : &queue->first) = first;
    queue->last = first;
}

static uint32_t span_of_block(const void *block) {
    const size_t page = page_number(block);
    const uint32_t first = page < used_pages ? span_of_page[page] : 0;
    if (first && spans[first].object.start == (uintptr_t)block && !spans[first].object.freed)
        return first;
    leave();
    const char message[] = "orbit-vmm: the program freed a block twice, or what is no block\n";
    const ssize_t ignored = write(STDERR_FILENO, message, sizeof message - 1);
    (void)ignored;
    abort();
}

/* ---- The malloc family ---- */

static void *allocate(size_t size, size_t alignment, bool zeroed) {
    const size_t most = (size_t)PAGE << (CLASSES - 1);
    if (alignment > most / 2 || size > most / 2) return errno = ENOMEM, NULL;
    size_t lead = HEADER;
    while (lead < alignment) lead *= 2;
    uint8_t class = 0;
    while (((size_t)PAGE << class) < lead + size + (size == 0)) class ++;

    struct trace trace;
    take_trace(&trace);
    enter();
    const uint32_t first = take_span(class);
    const uintptr_t start = ((uintptr_t)heap + (size_t)first * PAGE + lead) & ~(lead - 1);
    if (first) spans[first].object = (struct object){start, size, ++last_serial, intern(&trace), 0};
    leave();
    if (!first) return errno = ENOMEM, NULL;
    /* Tasks ask for the size too, and their copy of the tables would be stale. */
    ((size_t *)start)[-1] = size;
    return zeroed && !class ? memset((void *)start, 0, size) : (void *)start;
}

/* A block that is not ours is glibc's, from a library that was bound to it directly. */
extern void __libc_free(void *block);
extern void *__libc_realloc(void *block, size_t size);

EXPORT void *malloc(size_t size) { return allocate(size, 1, false); }
EXPORT void *memalign(size_t alignment, size_t size) { return allocate(size, alignment, false); }
EXPORT void *aligned_alloc(size_t alignment, size_t size) { return memalign(alignment, size); }
EXPORT void *valloc(size_t size) { return allocate(size, PAGE, false); }
EXPORT void *pvalloc(size_t size) { return valloc(size + (size < SIZE_MAX / 2) * (-size % PAGE)); }
EXPORT size_t malloc_usable_size(void *block) { return is_ours(block) ? ((size_t *)block)[-1] : 0; }

EXPORT void *calloc(size_t count, size_t size) {
    return allocate(__builtin_mul_overflow(count, size, &size) ? SIZE_MAX : size, 1, true);
}

EXPORT int posix_memalign(void **out, size_t alignment, size_t size) {
    if (alignment < sizeof(void *) || (alignment & (alignment - 1))) return EINVAL;
    void *block = allocate(size, alignment, false);
    if (block) *out = block;
    return block ? 0 : ENOMEM;
}

EXPORT void free(void *block) {
    if (!is_ours(block)) {
        __libc_free(block);
        return;
    }
    const int kept = errno;
    enter();
    retire_span(span_of_block(block));
    leave();
    errno = kept;
}

EXPORT void *realloc(void *block, size_t size) {
    if (!block) return malloc(size);
    if (!is_ours(block)) return __libc_realloc(block, size);
    if (!size) return free(block), NULL;

    struct trace trace;
    take_trace(&trace);
    enter();
    const uint32_t first = span_of_block(block);
    struct span *span = &spans[first];
    const size_t old = span->object.size;
    const char *end = heap + (size_t)first * PAGE + ((size_t)PAGE << span->class);
    const bool stays = !span->borrowed && size <= (size_t)(end - (char *)block);
    if (stays) {
        span->object.size = ((size_t *)block)[-1] = size;
        span->object.stack = intern(&trace);
    }
    leave();
    if (stays) return block;

    void *moved = malloc(size);
    if (moved) {
        memcpy(moved, block, old < size ? old : size);
        free(block);
    }
    return moved;
}

/* glibc's end in a jump to a function without a symbol. These leave a frame with a name, which is
 * how the report knows that the result is the program's and not libc's own. */

static int (*libc_vasprintf_chk)(char **, int, const char *, va_list);

EXPORT int __vasprintf_chk(char **out, int checks, const char *format, va_list arguments) {
    if (!libc_vasprintf_chk) libc_vasprintf_chk = dlsym(RTLD_NEXT, "__vasprintf_chk");
    return libc_vasprintf_chk(out, checks, format, arguments);
}

EXPORT int vasprintf(char **out, const char *format, va_list arguments) {
    return __vasprintf_chk(out, 0, format, arguments);
}

/* ---- What liborbit calls ---- */

/* Finds the object on a page. With `borrow`, its span is kept as it is from now on. */
static bool find(uintptr_t page, bool borrow, struct object *object) {
    enter();
    const size_t number = page_number((void *)page);
    const uint32_t first = number < used_pages ? span_of_page[number] : 0;
    if (first) {
        spans[first].borrowed |= borrow;
        *object = spans[first].object;
    }
    leave();
    return first;
}

/* The end of the pages in use, and the serial number of the newest object. */
static uintptr_t extent(uint64_t *serial) {
    enter();
    *serial = last_serial;
    const uintptr_t end = (uintptr_t)heap + used_pages * PAGE;
    leave();
    return end;
}

/* Returns the record's place in the log, which no other record of any process has. */
static uint64_t append(const void *record, size_t size) {
    const uint64_t place = atomic_fetch_add(&log_file->used, size);
    if (place + size <= log_capacity) memcpy(log_file->records + place, record, size);
    return place;
}

/* A mapping outlasts whatever the program does: closing descriptors, fork, setuid, a crash. */
static void map_log(void) {
    libc_vasprintf_chk = dlsym(RTLD_NEXT, "__vasprintf_chk");
    const char *path = getenv("ORBIT_AUDIT_LOG");
    const int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    struct stat status;
    if (fd < 0) return;
    const size_t size = fstat(fd, &status) ? 0 : (size_t)status.st_size;
    void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    close(fd);
    if (start == MAP_FAILED) return;
    madvise(start, size, MADV_DONTDUMP);
    log_file = start;
    log_capacity = size - sizeof *log_file;
    log_file->programs++;
}

__attribute__((constructor)) static void start(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    const int kept = errno;
    pthread_once(&once, map_log);
    errno = kept;
}

struct interface {
    uintptr_t start, end;
    bool (*find)(uintptr_t page, bool borrow, struct object *object);
    uintptr_t (*extent)(uint64_t *serial);
    uint64_t (*digest)(const void *bytes, size_t size);
    uint64_t (*append)(const void *record, size_t size);
};

EXPORT bool orbit_audit_v1(struct interface *out) {
    start();
    enter();
    leave();
    const uintptr_t base = (uintptr_t)heap;
    *out = (struct interface){base, base + (size_t)PAGES * PAGE, find, extent, digest, append};
    return log_file;
}
