// Built with AddressSanitizer, which ends a case at its first report, or at its exit for a leak.
#include "fixtures.h"

#include <csetjmp>
#include <exception>
#include <malloc.h>
#include <map>
#include <sanitizer/asan_interface.h>
#include <stdexcept>
#include <string>
#include <thread>

static char global[13] = "twelve bytes";

static orbit_crash crash_of(orbit *ob, orbit_entry task) {
    orbit_crash crash;
    CHECK(run(ob, task) == -1 && orbit_last_crash(&crash, sizeof crash) == 0);
    return crash;
}

TASK(allocate) {
    char text[32];
    snprintf(text, sizeof text, "%d %s", 42, global);
    char *copy = static_cast<char *>(realloc(strdup(text), 5000)), *start = strndup(copy, 2);
    long *numbers = static_cast<long *>(reallocarray(nullptr, 100, sizeof(long)));
    CHECK(malloc_usable_size(numbers) == 800 && malloc_usable_size(start) == 3);
    std::map<int, std::string> words;
    for (int i = 0; i < 1000; i++) words[i] = std::string(100, 'x') + copy;
    const long sum = atol(start) + static_cast<long>(words.size());
    free(copy), free(start), free(numbers);
    return sum;
}

CASE(a_task_allocates) {
    // Lazy binding borrows the loader's memory. The sanitizer must borrow none.
    const char *bound = getenv("LD_BIND_NOW");
    const unsigned usual = bound && *bound ? ORBIT_REFUSE_BORROWING : 0;
    for (unsigned flags : {usual, unsigned{ORBIT_INHERIT_MEMORY}}) {
        orbit *ob = new_orbit(flags);
        CHECK(run(ob, allocate) == 1042 && run(ob, allocate) == 1042 && orbit_destroy(ob) == 0);
    }
}

// libstdc++ keeps this count in a thread-local.
TASK(count_exceptions) { return 7 + std::uncaught_exceptions(); }

CASE(a_librarys_thread_locals_need_none_of_the_sanitizers_records) {
    orbit *ob = new_orbit(ORBIT_FRESH | ORBIT_REFUSE_BORROWING);
    CHECK(run(ob, count_exceptions) == 7 && run(ob, count_exceptions) == 7);
}

CASE(an_orbit_outlives_the_thread_that_made_it) {
    orbit *ob = nullptr;
    std::thread([&] { ob = new_orbit(0); }).join();
    CHECK(run(ob, allocate) == 1042);
}

CASE(a_forked_child_has_no_leak_to_report) {
    static orbit *ob = new_orbit(0);
    CHECK(run(ob, allocate) == 1042 && passes_in_child([] {}));
    CHECK(passes_in_child([] { CHECK(run(new_orbit(0), allocate) == 1042); }));
}

TASK(print) { return printf("%s %d\n", global, 42); }

CASE(a_task_prints) {
    int ends[2];
    char text[32] = "";
    CHECK(pipe(ends) == 0 && dup2(ends[1], 1) == 1 && run(new_orbit(0), print) == 16);
    CHECK(read(ends[0], text, sizeof text) == 16 && strcmp(text, "twelve bytes 42\n") == 0);
}

TASK(spin) {
    char frame[100];
    for (;;) __asm__ volatile("" : : "r"(frame));
    return 0;
}

CASE(crashes_and_deadlines_are_contained) {
    orbit *ob = new_orbit(0);
    CHECK(crash_of(ob, write_to_null).cause == ORBIT_CAUSE_BAD_WRITE);
    SAYS("write_to_null");
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_TIMEOUT_MS, 100) == 0);
    CHECK(crash_of(ob, spin).cause == ORBIT_CAUSE_TIMEOUT);
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_TIMEOUT_MS, 60000) == 0 && run(ob, allocate) == 1042);
}

enum { COUNT = 1 << 17 };

TASK(sum_and_poison) {
    long *numbers = *static_cast<long **>(arg), sum = 0;
    for (int i = 0; i < COUNT; i++) sum += numbers[i]++;
    ASAN_POISON_MEMORY_REGION(numbers, 64);
    orbit_update *update = orbit_update_create();
    CHECK(orbit_update_add_data(update, &sum, sizeof sum) && orbit_push(update, nullptr) >= 0);
    return sum;
}

CASE(a_task_reads_and_writes_an_area) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(4096, nullptr);
    long *numbers = static_cast<long *>(orbit_calloc(area, COUNT, sizeof(long)));
    for (long i = 1; i < 4; i++) {
        numbers[i * 1000] = 1;
        CHECK(orbit_call(ob, 1, &area, sum_and_poison, &numbers, sizeof numbers) == i);
    }
    CHECK(orbit_destroy(ob) == 0 && orbit_area_destroy(area) == 0);
}

CASE(the_hosts_poison_in_an_area_disturbs_no_snapshot) {
    orbit *ob = new_orbit(0);
    for (size_t count : {size_t{500}, size_t{1} << 20}) {
        orbit_area *area = orbit_area_create_with(4096, nullptr, ORBIT_AREA_EXCLUSIVE);
        long *numbers = static_cast<long *>(orbit_calloc(area, count, sizeof(long)));
        ASAN_POISON_MEMORY_REGION(numbers + 8, 64);
        for (*numbers = 0; *numbers < 5; ++*numbers) {
            CHECK(orbit_call(ob, 1, &area, read_long, &numbers, sizeof numbers) == *numbers);
        }
        // The sanitizer's allocator may be locked in a child, so its search for leaks must not run.
        CHECK(orbit_area_settle(area) == 0 && passes_in_child([] { _exit(0); }));
        ASAN_UNPOISON_MEMORY_REGION(numbers + 8, 64);
        CHECK(orbit_area_destroy(area) == 0);
    }
}

CASE(poison_from_before_an_allocation_is_no_report) {
    orbit *ob = new_orbit(0);
    // Blocks of this size lie on different pages, and their shadows on one.
    long *blocks[6];
    for (long *&block : blocks) {
        block = static_cast<long *>(malloc(9000));
        long *middle = block + 560;
        *middle = 5;
        CHECK(orbit_call(ob, 0, nullptr, read_long, &middle, sizeof middle) == 5);
    }
    for (long *block : blocks) free(block);
}

static std::jmp_buf way_out;

static void leave_frames(int depth, bool by_throwing) {
    char frame[24];
    __asm__ volatile("" : : "r"(frame));
    if (depth > 0) leave_frames(depth - 1, by_throwing);
    if (depth == 0 && by_throwing) throw std::runtime_error("out");
    if (depth == 0) std::longjmp(way_out, 1);
}

// A frame like a library's, which takes the stack as it finds it.
__attribute__((no_sanitize_address)) static long use_the_stack() {
    char frame[8000];
    return snprintf(frame, sizeof frame, "%7000d", 1);
}

TASK(unwind) {
    if (setjmp(way_out) == 0) leave_frames(20, false);
    const long first = use_the_stack();
    try {
        leave_frames(20, true);
    } catch (const std::exception &) {
        return first + use_the_stack();
    }
    return 0;
}

CASE(frames_that_never_return_leave_no_poison) { CHECK(run(new_orbit(0), unwind) == 14000); }

TASK(overflow) {
    volatile char frame[8] = "";
    volatile size_t index = sizeof frame;
    return frame[index];
}

TASK(overflow_in_libc) {
    char frame[8];
    const char *volatile text = global;
    return strcpy(frame, text)[0];
}

CASE(a_real_overflow_in_a_task_is_reported_and_contained) {
    orbit *ob = new_orbit(0);
    for (orbit_entry task : {overflow, overflow_in_libc}) {
        CHECK(crash_of(ob, task).cause == ORBIT_CAUSE_ABORT);
        SAYS("AddressSanitizer found");
        SAYS("overflow");
    }
    CHECK(run(ob, allocate) == 1042);
}
