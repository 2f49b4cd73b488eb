// The C++ library inside tasks. This is linked in every way that a server might be.
#include "fixtures.h"

#include <fstream>
#include <iostream>
#include <map>
#include <memory>
#include <mutex>
#include <sstream>
#include <unordered_set>
#include <vector>

static std::string path = "/tmp/orbit-fstream-XXXXXX";

TASK(use_streams) {
    std::ostringstream text;
    text << "number " << 4.5 << ' ' << std::hex << 255;
    std::ofstream(path) << text.str();
    std::string word;
    double number = 0;
    std::ifstream(path) >> word >> number;
    std::cout << text.str() << ',';
    return word == "number" && number == 4.5;
}

CASE(iostreams_work) {
    int ends[2];
    char text[64] = "";
    CHECK(mkstemp(path.data()) >= 0 && pipe(ends) == 0 && dup2(ends[1], 1) == 1);
    std::cout << "host";
    CHECK(run(new_orbit(0), use_streams) == 1 && unlink(path.c_str()) == 0);
    CHECK(std::cout.flush() && read(ends[0], text, sizeof text - 1) > 0);
    CHECK(strcmp(text, "number 4.5 ff,host") == 0);
}

static std::vector<int> hosts_numbers{1, 2, 3};

TASK(use_containers) {
    struct alignas(256) wide {
        char byte;
    };
    static std::mutex mutex;
    static thread_local std::map<std::string, std::shared_ptr<wide>> names;
    const std::lock_guard<std::mutex> held(mutex);
    std::unordered_set<int> seen;
    for (int i = 0; i < 1000; i++) {
        names[std::string(40, 'x') + std::to_string(names.size())] = std::make_unique<wide>();
        seen.insert(i % 10);
        hosts_numbers.push_back(i);
    }
    CHECK(reinterpret_cast<uintptr_t>(names.begin()->second.get()) % 256 == 0);
    CHECK(seen.size() == 10 && hosts_numbers[2] == 3);
    return static_cast<long>(names.size());
}

CASE(containers_work) {
    orbit *ob = new_orbit(0);
    CHECK(run(ob, use_containers) == 1000 && run(ob, use_containers) == 2000);
    CHECK(hosts_numbers.size() == 3);
}

TASK(throw_and_catch) {
    const auto owned = std::make_shared<int>();
    try {
        try {
            const std::vector<std::shared_ptr<int>> unwound{owned};
            return *unwound.at(5);
        } catch (...) {
            std::rethrow_exception(std::current_exception());
        }
    } catch (const std::out_of_range &) {
        return owned.use_count();
    }
}

CASE(exceptions_unwind_within_a_task) {
    CHECK(run(new_orbit(0), throw_and_catch) == 1);
    CHECK(throw_and_catch(nullptr, nullptr) == 1);
    CHECK(run(new_orbit(0), throw_and_catch) == 1);
}

TASK(throw_out) { throw std::runtime_error("the ledger is unbalanced"); }
static void *throw_in_init() { throw std::logic_error("no settings"); }

CASE(an_exception_that_leaves_a_task_is_a_crash_with_its_words) {
    orbit *ob = new_orbit(0);
    orbit_crash crash;
    FAILS(run(ob, throw_out), EOWNERDEAD);
    CHECK(orbit_last_crash(&crash, sizeof crash) == 0 && crash.cause == ORBIT_CAUSE_ABORT);
    CHECK(strstr(crash.message, "the ledger is unbalanced"));
    SAYS("throw_out");
    CHECK(run(ob, throw_and_catch) == 1);
    FAILS(run(orbit_create("init", seven, throw_in_init), nullptr), EOWNERDEAD);
    SAYS("no settings");
}

TASK(push_a_thrower) {
    orbit_update *update = orbit_update_create();
    CHECK(orbit_update_add_operation(
              update, [](void *) { throw 1; }, nullptr, 0) == 0);
    return orbit_push(update, nullptr);
}

CASE(an_exception_that_leaves_an_operation_terminates) {
    orbit_update update;
    CHECK(pull_orbit(start(new_orbit(0), push_a_thrower), &update) == 1);
    std::set_terminate([] { _exit(0); });
    try {
        orbit_apply(&update);
    } catch (...) {
        abort();
    }
    abort();
}
