// What tasks write to the host's buffered streams arrives once, and so does what the host had
// pending.
#include "fixtures.h"

#include <fcntl.h>
#include <fstream>
#include <iostream>
#include <string>

static std::string path = "/tmp/orbit-logs-XXXXXX";
static FILE *files[40];
static std::ostream *stream;

static int new_log() {
    const int fd = mkstemp(path.data());
    CHECK(fd >= 0);
    return fd;
}

static std::string logged() {
    std::string text;
    std::getline(std::ifstream(path), text);
    CHECK(unlink(path.c_str()) == 0);
    return text;
}

// Runs a task twice in a fresh orbit, and twice in one that is not.
static void run_in_both(orbit_entry task) {
    for (const unsigned flags : {unsigned{ORBIT_FRESH}, 0U}) {
        orbit *ob = new_orbit(flags);
        for (int fd = 3; flags == 0 && fd < 50; fd++) orbit_grant_fd(ob, fd);
        CHECK(run(ob, task) == 0 && run(ob, task) == 0 && stats_of(ob).lost_writes == 0);
    }
}

TASK(print_to_files) {
    for (FILE *file : files) CHECK(fputs("t", file) >= 0);
    return 0;
}

CASE(the_hosts_files_are_flushed) {
    new_log();
    for (FILE *&file : files) CHECK((file = fopen(path.c_str(), "a")));
    CHECK(fputs("host", files[0]) >= 0);
    run_in_both(print_to_files);
    CHECK(fflush(nullptr) == 0 && logged() == std::string(160, 't') + "host");
}

TASK(open_and_print) { return fputs("task", fopen(path.c_str(), "a")) < 0; }

CASE(a_file_that_a_fresh_task_leaves_open_is_flushed) {
    new_log();
    CHECK(run(new_orbit(ORBIT_FRESH), open_and_print) == 0 && logged() == "task");
}

TASK(print_to_stream) { return !(*stream << "a" << std::flush << "b"); }

static void check_stream(std::ostream &chosen) {
    stream = &chosen;
    chosen << "host";
    run_in_both(print_to_stream);
    CHECK(chosen.flush() && logged() == "ababababhost");
}

CASE(cout_is_flushed_without_stdio) {
    CHECK(dup2(new_log(), 1) == 1);
    std::ios::sync_with_stdio(false);
    check_stream(std::cout);
}

CASE(the_hosts_ofstream_is_flushed) {
    new_log();
    check_stream(*new std::ofstream(path));
}
