/* mimalloc, with the heap's area in the place of the kernel, and the choice between it and glibc.
 *
 * mimalloc's own tables lie in the area too, so a task can ask the size of any block in its
 * snapshot. glibc serves a thread that bypasses the area, and everyone if there is no area. A
 * block's address says whose it is.
 *
 * A guest's thread-locals are copied from a thread in a bypass, and its glibc leads to the
 * orbit's heap. So a task never runs mimalloc, whichever way it gets here.
 */
#define _DEFAULT_SOURCE 1
#define NDEBUG 1
#define MI_DEBUG 0
#define MI_PRIM_HAS_PROCESS_ATTACH 1
/* Every page is announced before use, so that pages.rs knows which are idle. */
#define MI_DEFAULT_ARENA_EAGER_COMMIT 0
/* In KiB. Some work on an area is in proportion to its length, so it starts short. */
#define MI_DEFAULT_ARENA_RESERVE (64L * 1024L)
/* Blocks of a few hundred KiB then share their free memory, and so touch fewer new pages. */
#define MI_ENABLE_LARGE_PAGES 0

#include <linux/mman.h>
#include <sys/mman.h>

#include <mimalloc.h>
#include <mimalloc/internal.h>
#include <mimalloc/prim.h>

/* In pages.rs. */
bool orbit_heap_start(void);
void *orbit_heap_map(size_t size, size_t align, bool *zeroed);
void orbit_heap_unmap(void *start, size_t size);
void orbit_heap_use(void *start, size_t size);
void orbit_heap_fill(void *start, size_t size);
void orbit_heap_idle(void *start, size_t size);
bool orbit_heap_is_inside(void);

static int area_map(size_t size, size_t align, bool *large, bool *zeroed, void **start) {
    *large = false;
    *start = orbit_heap_map(size, align, zeroed);
    return *start ? 0 : ENOMEM;
}

/* A thread that keeps needing new slices for small blocks will fill them. The first few stay lazy,
 * since each thread has a part-used slice for every size. */
static int area_commit(void *start, size_t size) {
    enum { LAZY_SLICES = 64 };
    static __thread size_t slices;
    orbit_heap_use(start, size);
    if (size == MI_SMALL_PAGE_SIZE && ++slices > LAZY_SLICES) orbit_heap_fill(start, size);
    return 0;
}

#define _mi_prim_alloc(hint, size, align, commit, allow_large, large, zeroed, start)               \
    area_map(size, align, large, zeroed, start)
#define _mi_prim_alloc_huge_os_pages(...) ENOMEM
#define _mi_prim_free(start, size) (orbit_heap_unmap(start, size), 0)
#define _mi_prim_commit(start, size, zeroed) area_commit(start, size)
#define _mi_prim_decommit(start, size, recommit)                                                   \
    (orbit_heap_idle(start, size), *(recommit) = true, 0)
#define _mi_prim_reset(start, size) 0
#include <os.c>
#undef _mi_prim_alloc
#undef _mi_prim_alloc_huge_os_pages
#undef _mi_prim_free
#undef _mi_prim_commit
#undef _mi_prim_decommit
#undef _mi_prim_reset

#include <alloc.c>

#include <alloc-aligned.c>
#include <alloc-posix.c>
#include <arena.c>

#include <arena-meta.c>
#include <bitmap.c>
#include <heap.c>
#include <init.c>
#include <libc.c>
#include <options.c>
#include <page.c>

#include <page-map.c>
#include <prim/prim.c>
#include <random.c>
#include <stats.c>
#include <theap.c>
#include <threadlocal.c>

#ifdef __clang__
#define ENTRY
#else
#define ENTRY __attribute__((externally_visible))
#endif

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_memalign(size_t align, size_t size);
void *__libc_realloc(void *block, size_t size);
void __libc_free(void *block);

static __thread size_t bypass_depth;
/* The area's addresses. They are set once, before there is a block in it. */
static _Atomic uintptr_t area_base, area_size;

ENTRY size_t *orbit_heap_depth(void) { return &bypass_depth; }

ENTRY void orbit_heap_set_range(uintptr_t base, uintptr_t size) {
    area_base = base;
    area_size = size;
}

static inline bool in_area(const void *block) {
    uintptr_t size = area_size;
    return (uintptr_t)block - area_base < size;
}

ENTRY bool orbit_heap_contains(const void *address) { return in_area(address); }

static inline bool uses_area(void) {
    return mi_likely(bypass_depth == 0) && (mi_likely(area_size != 0) || orbit_heap_start());
}

/* mimalloc's own constructor would not survive the lack of an area. */
__attribute__((constructor(101))) static void attach(void) {
    if (uses_area()) _mi_auto_process_init();
}

static inline void *checked(void *block) {
    if mi_unlikely (block == NULL) errno = ENOMEM;
    return block;
}

/* Blocks of the area that were freed in a bypass. */
static _Atomic(struct postponed {
    struct postponed *next;
    void *block;
} *) postponed;

static mi_decl_noinline void postpone(void *block) {
    struct postponed *node = orbit_heap_is_inside() ? NULL : __libc_malloc(sizeof *node);
    if (node == NULL) return;
    *node = (struct postponed){postponed, block};
    while (!atomic_compare_exchange_weak(&postponed, &node->next, node)) continue;
}

ENTRY void orbit_heap_free_postponed(void) {
    if (bypass_depth != 0 || postponed == NULL) return;
    for (struct postponed *node = atomic_exchange(&postponed, NULL), *next; node; node = next) {
        next = node->next;
        mi_free(node->block);
        __libc_free(node);
    }
}

ENTRY void *orbit_heap_malloc(size_t size) {
    return uses_area() ? checked(mi_malloc(size)) : __libc_malloc(size);
}

ENTRY void *orbit_heap_calloc(size_t count, size_t size) {
    return uses_area() ? checked(mi_calloc(count, size)) : __libc_calloc(count, size);
}

/* align is a power of two. */
ENTRY void *orbit_heap_memalign(size_t align, size_t size) {
    return uses_area() ? checked(mi_malloc_aligned(size, align)) : __libc_memalign(align, size);
}

ENTRY void orbit_heap_free(void *block) {
    if mi_unlikely (!in_area(block))
        __libc_free(block);
    else if mi_likely (bypass_depth == 0)
        mi_free(block);
    else
        postpone(block);
}

/* The size of a block in the area, or 0 for any other. */
ENTRY size_t orbit_heap_size(void *block) { return in_area(block) ? mi_usable_size(block) : 0; }

/* mimalloc leaves a block as it is if half is still used. Programs shrink blocks to save memory. */
static inline void *resize(void *block, size_t size) {
    size_t room = mi_usable_size(block);
    if (size >= room || mi_good_size(size) > room - room / 8) return mi_realloc(block, size);
    void *smaller = mi_malloc(size);
    if (smaller == NULL) return block;
    memcpy(smaller, block, size);
    mi_free(block);
    return smaller;
}

/* size is not 0. known is how much of the block is in use, or 0 if the caller cannot tell. */
ENTRY void *orbit_heap_realloc(void *block, size_t size, size_t known) {
    if mi_unlikely (!in_area(block)) return __libc_realloc(block, size);
    if mi_likely (bypass_depth == 0) return checked(resize(block, size));
    void *moved = __libc_malloc(size);
    if (moved == NULL) return NULL;
    if (known == 0) known = mi_usable_size(block);
    memcpy(moved, block, known < size ? known : size);
    postpone(block);
    return moved;
}

ENTRY void orbit_heap_collect(void) {
    orbit_heap_free_postponed();
    if (uses_area()) mi_collect(true);
}

/* Takes or drops the locks that mimalloc's slow paths use, which it does not do around a fork. */
ENTRY void orbit_heap_hold_locks(bool hold) {
    mi_lock_t *locks[] = {&heap_main.theaps_lock, &heap_main.os_abandoned_pages_lock,
                          &heap_main.arena_pages_lock, &subproc_main.arena_reserve_lock,
                          &mi_page_map_lock};
    for (size_t i = 0; i < sizeof locks / sizeof *locks; i++)
        (hold ? mi_lock_acquire : mi_lock_release)(locks[i]);
}
