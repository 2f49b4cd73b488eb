/* The host as a process: its resources, signals, threads and children. */
#include "fixtures.h"

#include <dirent.h>
#include <pthread.h>
#include <stdatomic.h>

static int entries(const char *path) {
    DIR *directory = opendir(path);
    int count = -2;
    CHECK(directory);
    while (readdir(directory)) count++;
    closedir(directory);
    return count;
}

static bool is_handled(int number) {
    struct sigaction action;
    return sigaction(number, NULL, &action) == 0 && action.sa_handler != SIG_DFL &&
           action.sa_handler != SIG_IGN;
}

CASE(no_signal_of_the_program_is_touched) {
    CHECK(entries("/proc/self/task") == 1);
    for (int number = 1; number <= SIGRTMAX; number++) CHECK(!is_handled(number));
    CHECK(orbit_set_signal(SIGUSR2) == 0 && orbit_destroy(new_orbit(0)) == 0);
    for (int number = 1; number <= SIGRTMAX; number++) CHECK(!is_handled(number));
}

/* The descriptor of /dev/kvm, or -1. */
static int kvm_descriptor(void) {
    for (int fd = 0; fd < 64; fd++) {
        char link[32], target[16] = "";
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        if (readlink(link, target, sizeof target - 1) > 0 && !strcmp(target, "/dev/kvm")) return fd;
    }
    return -1;
}

static void work_without_root(void) {
    const uid_t nobody = 65534;
    CHECK(geteuid() != 0 || (setgid(nobody) == 0 && setuid(nobody) == 0));
    orbit_area *area = orbit_area_create_with(0, NULL, ORBIT_AREA_COW);
    long *value = orbit_alloc(area, sizeof *value);
    orbit *ob = new_orbit(0);
    for (*value = 0; *value < 3; ++*value)
        CHECK(orbit_call(ob, 1, &area, read_long, &value, sizeof value) == *value);
}

CASE(a_prepared_process_makes_orbits_after_dropping_root) {
    CHECK(kvm_descriptor() == -1 && orbit_prepare() == 0);
    CHECK((kvm_descriptor() >= 0) == (access("/dev/kvm", R_OK | W_OK) == 0));
    CHECK(passes_in_child(work_without_root));
}

static struct {
    orbit *ob;
    orbit_area *area;
    long *value;
    orbit_future *f;
    orbit_update update;
} parent;

TASK(push_a_number) {
    const long number = 77;
    orbit_update *update = orbit_update_create();
    CHECK(orbit_update_add_data(update, &number, sizeof number));
    return orbit_push(update, NULL);
}

static void use_the_parents_handles(void) {
    FAILS(run(parent.ob, seven), ECHILD);
    FAILS(orbit_allow_modify(parent.ob, &parent, 1), ECHILD);
    FAILS(orbit_destroy(parent.ob), ECHILD);
    FAILS(orbit_future_get(parent.f, NULL), ECHILD);
    FAILS(orbit_apply(&parent.update), ECHILD);
    CHECK(*(long *)orbit_update_first(&parent.update)->data == 77);
    orbit_update_release(&parent.update);
    orbit_future_free(parent.f);

    CHECK(++*parent.value == 2 && orbit_alloc(parent.area, 64));
    CHECK(orbit_call(new_orbit(0), 1, &parent.area, read_long, &parent.value, 8) == 2);
    CHECK(orbit_area_destroy(parent.area) == 0);
}

static atomic_bool stop;

static void *churn_handles(void *unused) {
    while (!stop) {
        orbit_free(parent.area, orbit_alloc(parent.area, 64));
        CHECK(orbit_allow_modify(parent.ob, &parent, 1) == 0);
        CHECK(finish(start(parent.ob, seven)) == 7);
    }
    return unused;
}

CASE(a_forked_child_keeps_the_areas_and_not_the_orbits) {
    pthread_t thread;
    parent.ob = new_orbit(0);
    parent.area = orbit_area_create(0, parent.ob);
    parent.value = orbit_alloc(parent.area, sizeof(long));
    *parent.value = 1;
    parent.f = start(parent.ob, push_a_number);
    CHECK(pull_orbit(parent.f, &parent.update) == 1);
    CHECK(pthread_create(&thread, NULL, churn_handles, NULL) == 0);
    for (int i = 0; i < rounds(20); i++) CHECK(passes_in_child(use_the_parents_handles));
    stop = true;
    CHECK(pthread_join(thread, NULL) == 0);
    CHECK(orbit_call(parent.ob, 1, &parent.area, read_long, &parent.value, 8) == 1);
}

static void cycle(void) {
    orbit *ob = new_orbit(0);
    orbit_area *area = orbit_area_create(4096, ob);
    orbit_future *f = orbit_call_async(ob, 0, 1, &area, push_a_number, NULL, 0);
    orbit_update update;
    CHECK(orbit_future_fd(f) >= 0 && pull_orbit(f, &update) == 1);
    FAILS(run(ob, write_to_null), EOWNERDEAD);
    CHECK(orbit_destroy(ob) == 0 && orbit_area_destroy(area) == 0);
    orbit_future_free(f);
    orbit_update_release(&update);
}

CASE(ended_handles_give_their_descriptors_back) {
    cycle();
    const int before = entries("/proc/self/fd");
    for (int i = 0; i < rounds(20); i++) cycle();
    /* An area's file may be closed in the background. */
    while (entries("/proc/self/fd") > before) usleep(1000);
}

static void *work_while_cancelled(void *finished) {
    CHECK(pthread_cancel(pthread_self()) == 0);
    cycle();
    *(bool *)finished = strstr(orbit_last_error(), "write_to_null") != NULL;
    pthread_testcancel();
    return NULL;
}

CASE(no_function_is_a_cancellation_point) {
    pthread_t thread;
    bool finished = false;
    void *result = NULL;
    CHECK(pthread_create(&thread, NULL, work_while_cancelled, &finished) == 0);
    CHECK(pthread_join(thread, &result) == 0 && finished && result == PTHREAD_CANCELED);
}

static void call_at_exit(void) {
    CHECK(run(parent.ob, seven) == 7);
    FAILS(run(parent.ob, write_to_null), EOWNERDEAD);
    SAYS("write_to_null");
    start(parent.ob, sleep_for_ever);
}

CASE(exit_handlers_can_call_and_exit_waits_for_no_task) {
    parent.ob = new_orbit(0);
    FAILS(orbit_destroy(NULL), EINVAL);
    CHECK(atexit(call_at_exit) == 0);
}
