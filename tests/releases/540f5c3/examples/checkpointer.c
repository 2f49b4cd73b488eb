/* A checkpointer that reports to an epoll loop.
 *
 * The loop goes on paying interest while an orbit writes the accounts to a file, as they were when
 * the call was made. Progress and the result arrive through the future's descriptor. */
#include <orbit.h>

#include <err.h>
#include <errno.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { ACCOUNTS = 65536, PARTS = 4, OPENING_BALANCE = 100 };

struct job {
    const long *balances;
    int fd;
};

/* Runs in the orbit. Returns 0 or an errno. */
static long save(void *arg, void *store) {
    (void)store;
    const struct job *job = arg;
    const size_t share = ACCOUNTS / PARTS;
    FILE *file = fdopen(dup(job->fd), "w");
    if (!file) return errno;
    for (size_t part = 0; part < PARTS; part++) {
        if (fwrite(job->balances + part * share, sizeof(long), share, file) != share) break;
        const size_t percent = (part + 1) * 100 / PARTS;
        orbit_update *progress = orbit_update_create();
        orbit_update_add_data(progress, &percent, sizeof percent);
        orbit_push(progress, NULL);
    }
    const long problem = ferror(file) || fflush(file) != 0 || fsync(job->fd) != 0 ? errno : 0;
    fclose(file);
    return problem;
}

/* Takes what has arrived, without waiting. Returns whether the checkpoint is complete. */
static bool hear_from(orbit_future *checkpoint) {
    orbit_update update;
    long status = 0, problem = 0;
    while ((status = orbit_pull_wait(checkpoint, 0, &update)) == 1) {
        printf("saved %zu%%\n", *(const size_t *)orbit_update_first(&update)->data);
        orbit_update_release(&update);
    }
    if (status == -1 && errno == EAGAIN) return false;
    if (orbit_future_get(checkpoint, &problem) != 0) errx(1, "%s", orbit_last_error());
    errno = (int)problem;
    if (problem) err(1, "cannot write the checkpoint");
    return true;
}

int main(void) {
    /* One thread does everything, so the area is exclusive, and costs nothing between calls. */
    orbit_area *area = orbit_area_create_with(0, NULL, ORBIT_AREA_EXCLUSIVE);
    long *balances = orbit_alloc(area, ACCOUNTS * sizeof *balances);
    orbit *saver = orbit_create_with("checkpointer", save, NULL, ORBIT_OBSERVE_ONLY);
    if (!balances || !saver) errx(1, "%s", orbit_last_error());
    for (int i = 0; i < ACCOUNTS; i++) balances[i] = OPENING_BALANCE;

    FILE *file = tmpfile();
    if (!file) err(1, "tmpfile");
    struct job job = {balances, fileno(file)};
    if (orbit_grant_fd(saver, job.fd) != 0) errx(1, "%s", orbit_last_error());
    orbit_future *checkpoint = orbit_call_async(saver, 0, 1, &area, NULL, &job, sizeof job);
    if (!checkpoint) errx(1, "%s", orbit_last_error());

    const int loop = epoll_create1(EPOLL_CLOEXEC);
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = checkpoint};
    if (epoll_ctl(loop, EPOLL_CTL_ADD, orbit_future_fd(checkpoint), &event) != 0) err(1, "epoll");
    do {
        for (int i = 0; i < ACCOUNTS; i++) balances[i]++;
    } while (epoll_wait(loop, &event, 1, 1) != 1 || !hear_from(event.data.ptr));
    epoll_ctl(loop, EPOLL_CTL_DEL, orbit_future_fd(checkpoint), NULL);
    orbit_future_free(checkpoint);

    long count = 0, total = 0;
    rewind(file);
    for (long balance = 0; fread(&balance, sizeof balance, 1, file) == 1; count++) total += balance;
    printf("the checkpoint holds %ld accounts and %ld in all\n", count, total);
    fclose(file);
    orbit_destroy(saver);
    orbit_area_destroy(area);
    return 0;
}
