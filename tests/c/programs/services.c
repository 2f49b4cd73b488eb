/* What libc asks of the machine. Each case has its own /dev and /run, so it reaches no real
 * service. */
#include "fixtures.h"

#include <fcntl.h>
#include <netdb.h>
#include <pwd.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <syslog.h>

static void isolate(void) {
    CHECK(unshare(CLONE_NEWNS | CLONE_NEWNET) == 0 && orbit_prepare() == 0);
    CHECK(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) == 0);
    CHECK(mount("dev", "/dev", "tmpfs", 0, NULL) == 0);
    CHECK(mount("run", "/run", "tmpfs", 0, NULL) == 0);
}

TASK(report) { return syslog(LOG_CRIT, "found %d", *(int *)arg), 0; }

static void lines_arrive(unsigned flags, bool host_has_connected) {
    isolate();
    const struct sockaddr_un address = {AF_UNIX, "/dev/log"};
    const int daemon = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0);
    CHECK(bind(daemon, (const void *)&address, sizeof address) == 0);
    openlog("server", host_has_connected ? LOG_NDELAY : 0, LOG_DAEMON);
    orbit *ob = new_orbit(flags);
    /* There are more calls than that, so none may leave a connection behind. */
    CHECK(orbit_set_limit(ob, ORBIT_LIMIT_DESCRIPTORS, 3) == 0);
    for (int i = 0; i <= 8; i++) {
        char line[256] = "", expected[32];
        CHECK(i == 8 ? !report(&i, NULL) : !orbit_call(ob, 0, NULL, report, &i, sizeof i));
        sprintf(expected, "server: found %d", i);
        CHECK(read(daemon, line, sizeof line - 1) > 0 && strstr(line, expected));
    }
    CHECK(stats_of(ob).lost_writes == 0);
}

CASE(syslog_arrives) { lines_arrive(0, false); }
CASE(syslog_arrives_once_the_host_has_connected) { lines_arrive(0, true); }
CASE(syslog_arrives_from_a_fresh_orbit) { lines_arrive(ORBIT_FRESH, false); }
CASE(syslog_arrives_from_a_fresh_orbit_once_the_host_has) { lines_arrive(ORBIT_FRESH, true); }

TASK(look_up) {
    struct addrinfo *found = NULL;
    CHECK(getaddrinfo("localhost", "80", NULL, &found) == 0);
    freeaddrinfo(found);
    return getpwuid(0) && !getpwnam("no-such-user");
}

CASE(users_and_hosts_are_looked_up_through_modules) {
    isolate();
    FILE *sources = fopen("/run/nsswitch.conf", "w");
    CHECK(sources && fputs("passwd: files systemd\nhosts: files\n", sources) >= 0 &&
          fclose(sources) == 0);
    CHECK(mount("/run/nsswitch.conf", "/etc/nsswitch.conf", NULL, MS_BIND, NULL) == 0);
    for (int host_has = 0; host_has < 2; host_has++) {
        orbit *plain = new_orbit(0), *fresh = new_orbit(ORBIT_FRESH);
        for (int i = 0; i < 3; i++) CHECK(run(plain, look_up) == 1);
        for (int i = 0; i < 3; i++) CHECK(run(fresh, look_up) == 1);
        CHECK(look_up(NULL, NULL) == 1);
    }
}
