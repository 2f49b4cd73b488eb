/* probe SOCKET COMMAND SECONDS: times one client's requests through a BGSAVE or a BGREWRITEAOF.
 *
 * It sends a request half a millisecond after each reply, and COMMAND after one second. It ends
 * SECONDS after the save does. Each line of output is a time in seconds from COMMAND, the longest
 * wait in milliseconds since the line before, and 1 if the save was running.
 */
#include <err.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define LINE_SECONDS 0.05
#define MOST_SECONDS 600

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* Every reply here is short, and arrives in one piece. */
static const char *ask(int server, const char *request) {
    static char reply[8192];
    ssize_t size = write(server, request, strlen(request));
    if (size > 0) size = read(server, reply, sizeof reply - 1);
    if (size <= 0) errx(1, "the server has gone");
    reply[size] = '\0';
    if (reply[0] == '-') errx(1, "the server answers %s", reply);
    return reply;
}

static bool is_idle(const char *info) {
    return strstr(info, "rdb_bgsave_in_progress:0") && strstr(info, "aof_rewrite_in_progress:0");
}

int main(int argc, char **argv) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (argc != 4 || strlen(argv[1]) >= sizeof address.sun_path)
        errx(2, "usage: probe SOCKET COMMAND SECONDS");
    strcpy(address.sun_path, argv[1]);
    int server = socket(AF_UNIX, SOCK_STREAM, 0);
    if (connect(server, (struct sockaddr *)&address, sizeof address) != 0) err(1, "%s", argv[1]);

    char command[64];
    snprintf(command, sizeof command, "%s\r\n", argv[2]);
    double zero = now() + 1, end = zero + MOST_SECONDS, next_line = now(), longest = 0;
    bool asked = false, saving = false;
    for (double start; (start = now()) < end; usleep(500)) {
        bool due = start >= next_line;
        if (!asked && start >= zero) {
            ask(server, command);
            asked = saving = true;
        } else if (!due || !saving) {
            ask(server, "PING\r\n");
        } else if (is_idle(ask(server, "INFO persistence\r\n"))) {
            saving = false;
            end = start + atof(argv[3]);
        }
        double wait = now() - start;
        if (wait > longest) longest = wait;
        if (due) {
            printf("%.3f %.3f %d\n", start - zero, longest * 1000, saving);
            longest = 0;
            next_line = start + LINE_SECONDS;
        }
    }
    return saving;
}
