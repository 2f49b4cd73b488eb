/* What an orbit is made with, and what can be changed later. */
#include "fixtures.h"

#include <fcntl.h>
#include <glob.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>

static orbit *create(orbit_options options) {
    options.name = "options";
    return orbit_create_from(&options, sizeof options);
}

static void dies_after(orbit *ob, int restarts) {
    orbit_crash crash;
    for (int i = 0; i <= restarts; i++) FAILS(run(ob, write_to_null), EOWNERDEAD);
    FAILS(run(ob, seven), ESRCH);
    CHECK(orbit_last_crash(&crash, sizeof crash) == 0 && crash.cause == ORBIT_CAUSE_BAD_WRITE);
    CHECK(stats_of(ob).activity == ORBIT_DEAD && orbit_destroy(ob) == 0);
}

CASE(the_restart_policy_counts_crashes) {
    dies_after(new_orbit(ORBIT_NO_RESTART), 0);
    dies_after(create((orbit_options){.max_restarts = 2}), 2);
    orbit *ob = new_orbit(ORBIT_NO_RESTART);
    CHECK(orbit_set_max_restarts(ob, ORBIT_UNLIMITED) == 0);
    FAILS(run(ob, write_to_null), EOWNERDEAD);
    CHECK(run(ob, seven) == 7 && orbit_set_max_restarts(ob, 0) == 0);
    dies_after(ob, 0);
    FAILS_NULL(create((orbit_options){.flags = ORBIT_NO_RESTART, .max_restarts = 1}), EINVAL);
}

static void note_event(enum orbit_event event, void *log) {
    if (event == ORBIT_EVENT_CRASHED) {
        CHECK(errno == EOWNERDEAD && !orbit_is_inside());
        SAYS("write_to_null");
    }
    ((char *)log)[strlen(log)] = "CRD"[event];
}

CASE(the_handler_hears_of_each_event) {
    char log[8] = "", later[8] = "";
    orbit *ob =
        create((orbit_options){.max_restarts = 1, .on_event = note_event, .event_context = log});
    FAILS(run(ob, write_to_null), EOWNERDEAD);
    CHECK(log[0] == 'C' && run(ob, seven) == 7 && strcmp(log, "CR") == 0);
    CHECK(orbit_set_event_handler(ob, note_event, later) == 0);
    dies_after(ob, 0);
    CHECK(strcmp(later, "CD") == 0);
}

static void *resume(void) {
    size_t size = 99;
    const void *saved = orbit_saved_state(&size);
    CHECK(size == (saved ? sizeof(long) : 0));
    return (void *)saved;
}
TASK(read_store) { return store ? *(long *)store : 0; }

CASE(init_gets_the_state_that_was_saved_last) {
    long state = 5;
    orbit *ob =
        create((orbit_options){.init = resume, .saved_state = &state, .saved_state_size = 8});
    state = 6;
    CHECK(run(ob, read_store) == 5 && orbit_save_state(ob, &state, sizeof state) == 0);
    CHECK(run(ob, read_store) == 5);
    FAILS(run(ob, write_to_null), EOWNERDEAD);
    CHECK(run(ob, read_store) == 6);
    CHECK(run(create((orbit_options){.init = resume}), read_store) == 0);
}

static int ends[2];
TASK(has_descriptor) { return fcntl(ends[1], F_GETFD) >= 0; }
static void *look_for_descriptor(void) { return (void *)has_descriptor(NULL, NULL); }
TASK(get_store) { return (long)store; }

CASE(descriptors_are_granted_inherited_and_revoked) {
    CHECK(pipe(ends) == 0);
    orbit *ob = new_orbit(0);
    CHECK(run(ob, has_descriptor) == 0 && orbit_grant_fd(ob, ends[1]) == 0);
    CHECK(run(ob, has_descriptor) == 1 && orbit_revoke_fd(ob, ends[1]) == 0);
    CHECK(run(ob, has_descriptor) == 0);
    FAILS(orbit_revoke_fd(ob, ends[1]), EINVAL);
    CHECK(run(new_orbit(ORBIT_INHERIT_FDS), has_descriptor) == 1);
    ob = create((orbit_options){.init = look_for_descriptor, .fds = ends, .nfd = 2});
    CHECK(run(ob, get_store) == 1);
}

TASK(make_socket) { return socket(AF_UNIX, SOCK_STREAM, 0) >= 0 ? 0 : errno; }
TASK(most_descriptors) { return sysconf(_SC_OPEN_MAX); }

CASE(sockets_can_be_forbidden_and_descriptors_limited) {
    char text[256] = "stale";
    orbit *ob = create((orbit_options){.descriptors = 30});
    CHECK(run(ob, make_socket) == 0 && run(ob, most_descriptors) == 30);
    CHECK(orbit_last_refusal(ob, text, sizeof text) == 0 && text[0] == 0);
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_DESCRIPTORS, 1) == 0 && run(ob, make_socket) == EMFILE);
    FAILS(run(ob, write_to_null), EOWNERDEAD);
    CHECK(run(ob, most_descriptors) == 1);

    ob = new_orbit(ORBIT_NO_NETWORK);
    CHECK(run(ob, make_socket) == EPERM && stats_of(ob).refused_system_calls == 1);
    CHECK(orbit_last_refusal(ob, text, sizeof text) > 0 && strstr(text, "ORBIT_NO_NETWORK"));
}

static long *map_a_long(int sharing) {
    long *value = mmap(NULL, 4096, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    *value = 1;
    return value;
}

CASE(other_memory_is_borrowed_inherited_or_refused) {
    long *value = map_a_long(MAP_PRIVATE), *shared = map_a_long(MAP_SHARED);
    orbit *borrower = new_orbit(0), *heir = new_orbit(ORBIT_INHERIT_MEMORY);
    *value = *shared = 2;
    CHECK(orbit_call(heir, 0, NULL, read_long, &value, sizeof value) == 1);
    CHECK(orbit_call(heir, 0, NULL, read_long, &shared, sizeof shared) == 2);
    CHECK(orbit_call(borrower, 0, NULL, read_long, &value, sizeof value) == 2);
    void *pages[64];
    const long count = orbit_borrowed_pages(borrower, pages, 64);
    CHECK(count > 0 && count <= 64 && pages[count - 1] == value);
    CHECK(stats_of(borrower).borrowed_pages == (uint64_t)count);

    orbit_crash crash;
    orbit *strict = new_orbit(ORBIT_REFUSE_BORROWING);
    CHECK(run(strict, seven) == 7);
    FAILS(orbit_call(strict, 0, NULL, read_long, &value, sizeof value), EOWNERDEAD);
    CHECK(orbit_last_crash(&crash, sizeof crash) == 0 && crash.address == value);
    CHECK(crash.cause == ORBIT_CAUSE_BORROW_REFUSED);
}

CASE(limits_hold_from_creation) {
    orbit *ob = create((orbit_options){.queue_length = 1, .cpu_percent = 90});
    const struct gate gate = close_gate(ob);
    orbit_future *queued = start(ob, seven);
    FAILS(run(ob, seven), EAGAIN);
    CHECK(stats_of(ob).queued == 1 && stats_of(ob).activity == ORBIT_RUNNING);
    open_gate(gate);
    CHECK(finish(queued) == 7);
    FAILS(run(create((orbit_options){.timeout_ms = 20}), sleep_for_ever), ETIMEDOUT);
    FAILS_NULL(create((orbit_options){.memory_bytes = 1}), EINVAL);
    FAILS_NULL(create((orbit_options){.cpu_percent = 101}), EINVAL);
    CHECK(create((orbit_options){.cgroup = "/dev/null/cgroup"}) == NULL);
    SAYS("cgroup");
}

TASK(be_counted) {
    CHECK(orbit_push(orbit_update_create(), NULL) == 0 && syscall(SYS_afs_syscall) == -1);
    return write(1, "", 0);
}

CASE(counters_follow_the_calls) {
    orbit *ob = new_orbit(0);
    FAILS(run(ob, write_to_null), EOWNERDEAD);
    CHECK(run(ob, be_counted) == 0 && run(ob, be_counted) == 0);
    const orbit_stats stats = stats_of(ob);
    CHECK(stats.calls == 3 && stats.returned == 2 && stats.crashes == 1 && stats.restarts == 1);
    CHECK(stats.updates == 2 && stats.unsupported_system_calls == 2 && stats.system_calls >= 4);
    CHECK(stats.queued == 0 && stats.timeouts == 0 && stats.cancelled == 0 && stats.exits > 0);
    CHECK(stats.memory_bytes > 0 && stats.cpu_time_ns > 0 && stats.activity == ORBIT_IDLE);
}

CASE(latency_and_metrics_follow_the_calls) {
    orbit *ob = new_orbit(ORBIT_NO_SOCKET);
    CHECK(stats_of(ob).latency_max_ns == 0 && run(ob, seven) == 7);
    const orbit_stats stats = stats_of(ob);
    CHECK(stats.latency_p50_ns > 0 && stats.latency_p50_ns == stats.latency_max_ns);
    char text[8192], cut[7];
    CHECK(orbit_metrics(text, sizeof text) == (long)strlen(text));
    CHECK(strstr(text, "\norbit_calls_total{pid="));
    CHECK(orbit_metrics(cut, sizeof cut) > 6 && strcmp(cut, "# HELP") == 0);
    CHECK(orbit_metrics(NULL, 0) > 6);
    FAILS(orbit_metrics(NULL, 1), EINVAL);
}

CASE(a_crash_leaves_a_core_if_that_fits) {
    char directory[] = "/tmp/orbit-cores-XXXXXX", pattern[64];
    CHECK(mkdtemp(directory) && sprintf(pattern, "%s/*.core", directory) > 0);
    glob_t found;
    orbit *tight = create((orbit_options){.dump_directory = directory, .dump_limit = 1});
    FAILS(run(tight, write_to_null), EOWNERDEAD);
    CHECK(glob(pattern, 0, NULL, &found) == GLOB_NOMATCH);
    FAILS(run(create((orbit_options){.dump_directory = directory}), write_to_null), EOWNERDEAD);
    CHECK(glob(pattern, 0, NULL, &found) == 0 && found.gl_pathc == 1);
    CHECK(unlink(found.gl_pathv[0]) == 0 && rmdir(directory) == 0);
}

CASE(the_programs_back_end_comes_before_the_environments) {
    CHECK(setenv("ORBIT_BACKEND", "kvm", 1) == 0);
    orbit *ob = new_orbit(ORBIT_ON_PROCESS);
    CHECK(run(ob, seven) == 7 && stats_of(ob).backend == ORBIT_BACKEND_PROCESS);

    CHECK(setenv("ORBIT_BACKEND", "process", 1) == 0);
    CHECK(stats_of(new_orbit(0)).backend == ORBIT_BACKEND_PROCESS);
    if (access("/dev/kvm", R_OK | W_OK) == 0) {
        CHECK(stats_of(new_orbit(ORBIT_ON_KVM)).backend == ORBIT_BACKEND_KVM);
    } else {
        FAILS_NULL(create((orbit_options){.flags = ORBIT_ON_KVM}), ENODEV);
        SAYS("/dev/kvm");
    }
    FAILS_NULL(create((orbit_options){.flags = ORBIT_ON_KVM | ORBIT_ON_PROCESS}), EINVAL);
}
