// Forks from the functions that its arguments name, and prints what kind of child each made.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <dlfcn.h>
#include <string>
#include <sys/wait.h>
#include <unistd.h>

#define APART __attribute__((noinline, noclone))

extern "C" bool orbit_is_inside() __attribute__((weak));
extern "C" size_t sallocx(void *, int) __attribute__((weak));
extern "C" void *mallocx(size_t, int) __attribute__((weak));
extern "C" void *rallocx(void *, size_t, int) __attribute__((weak));
extern "C" void sdallocx(void *, size_t, int) __attribute__((weak));
extern "C" const char *in_library(const char *(*)());

static std::string *data = new std::string(100, 'x');
static volatile int calls;

extern "C" APART const char *make_child() {
    int status = -1;
    pid_t child = fork();
    if (child == 0) _exit(*data != std::string(100, 'x') ? 2 : orbit_is_inside());
    (*data)[0] = 'y';
    waitpid(child, &status, 0);
    (*data)[0] = 'x';
    return status == 0 ? "process" : status == 1 << 8 ? "orbit" : "broken";
}

#define THEN_COUNT(call)                                                                           \
    const char *kind = call;                                                                       \
    calls = calls + 1;                                                                             \
    return kind

extern "C" APART const char *direct() { THEN_COUNT(make_child()); }
extern "C" APART const char *outer() { THEN_COUNT(direct()); }
extern "C" APART const char *by_tail_call() {
    calls = 0;
    return make_child();
}
static inline __attribute__((always_inline)) const char *inlined() { THEN_COUNT(make_child()); }

namespace db {
struct Store {
    APART const char *save(int) const { THEN_COUNT(make_child()); }
};
} // namespace db

static const char *load(const char *path) {
    void *plugin = dlopen(path, RTLD_NOW);
    if (!plugin) return "script";
    auto function = (decltype(&in_library))dlsym(plugin, "in_plugin");
    return function(make_child);
}

// Whether blocks pass between malloc and jemalloc's functions, and `new` is the heap's.
static const char *mix_allocators() {
    char *block = (char *)rallocx(strdup("kept"), 5000, 0x40 | 12);
    bool right = (size_t)block % 4096 == 0 && !strcmp(block, "kept") && block[4999] == 0;
    right &= sallocx(block, 0) >= 5000 && sallocx(new char[77], 0) >= 77;
    free(block);
    free(mallocx(10, 0));
    sdallocx(malloc(10), 10, 0);
    return right ? "mixed" : "broken";
}

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        std::string word = argv[i];
        const char *kind = word == "direct"    ? direct()
                           : word == "outer"   ? outer()
                           : word == "tail"    ? by_tail_call()
                           : word == "inlined" ? inlined()
                           : word == "method"  ? db::Store().save(argc)
                           : word == "library" ? in_library(make_child)
                           : word == "mix"     ? mix_allocators()
                                               : load(argv[i]);
        printf("%s%s", kind, i + 1 < argc ? " " : "");
    }
}
