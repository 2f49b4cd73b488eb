// A program that allocates as any other does. Its argument names the rule to check.

#include <fcntl.h>
#include <malloc.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <future>
#include <map>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include <orbit_heap.h>

#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fprintf(stderr, "line %d: %s: %s\n", __LINE__, #condition, orbit_last_error());        \
            exit(1);                                                                               \
        }                                                                                          \
    } while (0)

static std::map<int, std::string> table;
static char *text;
// A pointer in data, which no import table covers.
static void *(*volatile saved_malloc)(size_t) = malloc;

static long total(void *, void *) {
    long sum = 0;
    for (const auto &[key, value] : table) sum += key * std::stol(value);
    return sum;
}

static orbit_future *start(orbit_entry task) {
    static orbit *ob = orbit_create("test", nullptr, nullptr);
    orbit_area *heap = orbit_heap();
    orbit_future *call = orbit_call_async(ob, ORBIT_WITH_GLOBALS, 1, &heap, task, nullptr, 0);
    CHECK(call);
    return call;
}

static long finish(orbit_future *call) {
    long result;
    CHECK(orbit_future_get(call, &result) == 0);
    orbit_future_free(call);
    return result;
}

static void snapshots() {
    std::vector<std::pair<orbit_future *, long>> calls;
    for (int round = 1; round <= 6; round++) {
        for (int key = 0; key < 20000; key += round)
            table[key] = std::string(40, '0') + std::to_string(round);
        calls.emplace_back(start(total), total(nullptr, nullptr));
        table.erase(table.begin(), table.lower_bound(5000));
    }
    CHECK(orbit_heap_thaw() >= 0);
    for (auto [call, expected] : calls) CHECK(finish(call) == expected);
    long expected = total(nullptr, nullptr);
    while (orbit_heap_thaw() == 0) usleep(1000);
    CHECK(total(nullptr, nullptr) == expected && finish(start(total)) == expected);
}

static void host_blocks() {
    text = static_cast<char *>(calloc(1, 3 << 20));
    memset(text, 'x', 2 << 20);
    table[1] = std::string(100, '1');
    start([](void *, void *) -> long { return usleep(200000); });
    orbit_future *call = start([](void *, void *) -> long {
        table.clear();
        free(saved_malloc(100));
        try {
            throw std::runtime_error("caught");
        } catch (const std::exception &) {
            text = static_cast<char *>(realloc(text, 4 << 20));
        }
        return strlen(text);
    });
    free(text);
    malloc_trim(0);
    CHECK(finish(call) == 2 << 20 && table.size() == 1);
}

static FILE *log_file;

static long write_line(void *, void *) {
    return fputs("task ", log_file) >= 0 && !fflush(log_file);
}

static void locked_stream() {
    CHECK(orbit_allow_parking() == 0);
    log_file = tmpfile();
    fputs("host ", log_file);
    std::thread([] { flockfile(log_file); }).join();
    orbit_area *heap = orbit_heap();
    for (unsigned flags : std::vector<unsigned>{0, ORBIT_FRESH, ORBIT_INHERIT_MEMORY}) {
        orbit *ob = orbit_create_with("log", write_line, nullptr, flags | ORBIT_INHERIT_FDS);
        CHECK(ob);
        for (int call = 0; call < 2; call++)
            CHECK(orbit_call_with(ob, ORBIT_WITH_GLOBALS, 1, &heap, nullptr, nullptr, 0) == 1);
    }
    char written[99] = "";
    CHECK(pread(fileno(log_file), written, sizeof written - 1, 0) > 0);
    puts(written);
    fflush(stdout);
    _exit(0);
}

static void conventions() {
    orbit_area_stats heap;
    CHECK(orbit_area_get_stats(orbit_heap(), &heap, sizeof heap) == 0);
    void *aligned = nullptr;
    CHECK(posix_memalign(&aligned, 24, 1) == EINVAL && posix_memalign(&aligned, 1 << 16, 1) == 0);
    std::pair<void *, size_t> blocks[] = {{malloc(0), 1},
                                          {malloc(24), 16},
                                          {calloc(3, 8), 16},
                                          {realloc(nullptr, 9), 8},
                                          {aligned, 1 << 16},
                                          {memalign(512, 1), 512},
                                          {valloc(1), 4096},
                                          {pvalloc(1), 4096},
                                          {aligned_alloc(64, 64), 64},
                                          {strdup("libc's"), 1},
                                          {reallocarray(nullptr, 5, 8), 16}};
    for (auto [block, align] : blocks) {
        CHECK(uintptr_t(block) - uintptr_t(heap.base) < heap.reserved);
        CHECK(uintptr_t(block) % align == 0 && malloc_usable_size(block) > 0);
        CHECK(realloc(block, 0) == nullptr);
    }
    CHECK(malloc_usable_size(realloc(malloc(512), 262)) <= 320);
    volatile size_t huge = heap.reserved;
    CHECK(malloc(huge) == nullptr && errno == ENOMEM && calloc(huge, huge) == nullptr);
    CHECK(malloc_usable_size(nullptr) == 0);
    CHECK(orbit_alloc(orbit_heap(), 1) == nullptr && errno == EINVAL);
    CHECK(strstr(orbit_last_error(), "malloc"));
}

static void descriptors() {
    for (int fd = 3; fd < 1024; fd++) close(fd);
    closefrom(3);
    FILE *file = tmpfile();
    CHECK(fileno(file) == 3);
    for (int fd = 4; fd < 1024; fd++) CHECK(dup2(3, fd) == fd);
    text = static_cast<char *>(calloc(1, 300 << 20));
    text[299 << 20] = 1;
    struct stat status;
    CHECK(fstat(3, &status) == 0 && status.st_size == 0);
    CHECK(close_range(3, ~0u, 0) == 0 && fcntl(3, F_GETFD) < 0 && fcntl(1023, F_GETFD) < 0);
    CHECK(finish(start([](void *, void *) -> long { return text[299 << 20]; })) == 1);
}

static void expect_success(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static int scribble(void *) {
    memset(text, 'c', 1 << 20);
    return memset(malloc(200 << 20), 1, 1 << 20) == nullptr;
}

static void raw_children() {
    static char stack[1 << 18];
    for (bool by_clone : {false, true}) {
        text = static_cast<char *>(memset(malloc(1 << 20), 'p', 1 << 20));
        CHECK(orbit_area_settle(orbit_heap()) == 0);
        pid_t child = by_clone ? clone(scribble, stack + sizeof stack, SIGCHLD, nullptr) : _Fork();
        if (child == 0) _exit(scribble(nullptr));
        expect_success(child);
        CHECK(text[5000] == 'p');
    }
}

static void dropped_pages() {
    text = static_cast<char *>(valloc(1 << 20));
    for (int round = 0; round < 3; round++) {
        CHECK(madvise(memset(text, 1, 1 << 20), 1 << 19, MADV_DONTNEED) == 0 && text[5000] == 0);
        auto both = [](void *, void *) -> long { return 2 * text[5000] + text[1 << 19]; };
        CHECK(finish(start(both)) == 1);
    }
}

static void low_address_limit() {
    const rlimit limit = {1 << 30, 1 << 30};
    CHECK(setrlimit(RLIMIT_AS, &limit) == 0);
    std::thread([] { text = static_cast<char *>(calloc(1, 100 << 20)); }).join();
    CHECK(text != nullptr);
    pid_t child = fork();
    if (child == 0) _exit(scribble(nullptr));
    expect_success(child);
    CHECK(text[5000] == 0 && malloc(2ul << 30) == nullptr);
}

static void future() {
    alarm(60);
    std::promise<int> promise;
    std::thread waiter([&] { CHECK(promise.get_future().get() == 1); });
    usleep(200000);
    pid_t child = fork();
    if (child == 0) _exit(0);
    expect_success(child);
    promise.set_value(1);
    waiter.join();
}

static void cancelled_fork() {
    std::thread([] {
        // The split mapping makes the fork handler read a file.
        CHECK(madvise(valloc(4096), 4096, MADV_DONTDUMP) == 0);
        pthread_cancel(pthread_self());
        if (fork() == 0) _exit(0);
    }).join();
    CHECK(wait(nullptr) > 0);
}

static void fork_in_handler() {
    static volatile sig_atomic_t forks;
    alarm(60);
    signal(SIGPROF, [](int) {
        pid_t child = fork();
        if (child == 0) _exit(0);
        forks = forks + (waitpid(child, nullptr, 0) == child);
    });
    const itimerval often = {{0, 2000}, {0, 2000}};
    setitimer(ITIMER_PROF, &often, nullptr);
    while (forks < 50) {
        free(text = static_cast<char *>(malloc(3 << 20)));
        malloc_trim(0);
    }
    signal(SIGPROF, SIG_IGN);
}

static void trim_after_fork() {
    text = static_cast<char *>(memset(malloc(64 << 20), 1, 64 << 20));
    pid_t child = fork();
    if (child == 0) _exit(0);
    expect_success(child);
    memset(text, 2, 64 << 20);
    free(text);
    malloc_trim(0);
    unsigned char resident = 1;
    char *page = text + (32 << 20) - reinterpret_cast<uintptr_t>(text) % 4096;
    CHECK(mincore(page, 4096, &resident) == 0 && resident == 0);
}

static void last_thread() {
    alarm(60);
    CHECK(finish(start(total)) >= 0);
    pthread_exit(nullptr);
}

static void in_child() {
    table[7] = std::string(30, '0') + "6";
    pid_t child = fork();
    if (child == 0) {
        CHECK(finish(start(total)) == 42);
        snapshots();
        exit(0);
    }
    table.clear();
    expect_success(child);
    CHECK(table.empty());
}

// An area's books grow under its lock, which fork takes after the heap's.
static void fork_among_allocations() {
    alarm(120);
    std::atomic<bool> stop{false};
    std::thread allocator([&] {
        while (!stop) {
            orbit_area *area = orbit_area_create(0, nullptr);
            for (int i = 0; i < 100000 && !stop; i++) CHECK(orbit_alloc(area, 4096));
            orbit_area_destroy(area);
        }
    });
    for (int round = 0; round < 100; round++) {
        pid_t child = fork();
        if (child == 0) _exit(0);
        int status;
        CHECK(waitpid(child, &status, 0) == child && status == 0);
    }
    stop = true;
    allocator.join();
}

static void absent() {
#ifdef ORBIT_HEAP_OPTIONAL
    if (!orbit_heap) exit(puts("no library") < 0);
#endif
    table[1] = std::string(1000, '1');
    CHECK(orbit_heap() == nullptr);
    puts(orbit_last_error());
}

int main(int, char **argv) {
    std::map<std::string, void (*)()> rules = {{"snapshots", snapshots},
                                               {"host_blocks", host_blocks},
                                               {"locked_stream", locked_stream},
                                               {"conventions", conventions},
                                               {"descriptors", descriptors},
                                               {"in_child", in_child},
                                               {"absent", absent},
                                               {"cancelled_fork", cancelled_fork},
                                               {"fork_in_handler", fork_in_handler},
                                               {"trim_after_fork", trim_after_fork},
                                               {"raw_children", raw_children},
                                               {"dropped_pages", dropped_pages},
                                               {"low_address_limit", low_address_limit},
                                               {"last_thread", last_thread},
                                               {"future", future},
                                               {"fork_among_allocations", fork_among_allocations}};
    rules.at(argv[1])();
}
