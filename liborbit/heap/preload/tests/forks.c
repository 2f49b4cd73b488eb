/* Scenarios that must print the same whether FORK is fork or orbit_fork, and then some for
 * orbit_fork alone. The argument names one. Nothing printed depends on ids or on timing. */
#define _GNU_SOURCE
#include <orbit_heap.h>

#include <dirent.h>
#include <dlfcn.h>
#include <emmintrin.h>
#include <errno.h>
#include <execinfo.h>
#include <fcntl.h>
#include <fenv.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <setjmp.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#define PAGE 4096L
#define RW (PROT_READ | PROT_WRITE)
#define say(...) (dprintf(1, __VA_ARGS__), dprintf(1, "\n"))
#define show(value) say("%s = %ld", #value, (long)(value))
#define attempt(call) say("%s: %s", #call, (long)(call) == -1 ? strerrorname_np(errno) : "done")

static pid_t checked(pid_t child) {
    if (child >= 0) return child;
    fprintf(stderr, "cannot fork: %s\n", orbit_last_error());
    _exit(99);
}

/* Runs the statements in a child, which then exits with 0. */
#define IN_CHILD(...)                                                                              \
    ({                                                                                             \
        pid_t made = checked(FORK());                                                              \
        if (made == 0) {                                                                           \
            __VA_ARGS__;                                                                           \
            _exit(0);                                                                              \
        }                                                                                          \
        made;                                                                                      \
    })

static void describe(int status) {
    if (WIFEXITED(status)) say("exited with %d", WEXITSTATUS(status));
    if (WIFSIGNALED(status)) say("killed by %d", WTERMSIG(status));
    if (WIFSTOPPED(status)) say("stopped by %d", WSTOPSIG(status));
    if (WIFCONTINUED(status)) say("continued");
}

static void reap(pid_t child) {
    int status = -1;
    if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) != child) say("waitpid: %m");
    describe(status);
}

/* One pipe for each direction, to put the two sides' steps in order. */
static int down[2], up[2];

static void post(int ends[2]) {
    if (write(ends[1], "", 1) != 1) abort();
}

static void await(int ends[2]) {
    if (TEMP_FAILURE_RETRY(read(ends[0], &(char){0}, 1)) != 1) abort();
}

static void handle(int number, void (*handler)(int), int flags) {
    sigaction(number, &(struct sigaction){.sa_handler = handler, .sa_flags = flags}, NULL);
}

static void handle_with_record(int number, void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = flags | SA_SIGINFO};
    sigaction(number, &action, NULL);
}

static sigset_t mask(int how, int number) {
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, number);
    sigprocmask(how, &set, NULL);
    return set;
}

static volatile sig_atomic_t caught;

static void count(int number) { caught += number != 0; }

static char *map(long size, int flags, int fd) {
    return mmap(NULL, size, RW, flags | (fd < 0 ? MAP_ANONYMOUS : 0), fd, 0);
}

static int file_of(long size) {
    int fd = fileno(tmpfile());
    return ftruncate(fd, size) == 0 ? fd : -1;
}

static int *volatile nowhere;

static void crash_here(void) { *nowhere = 1; }

/* ---- Memory and the stack ---- */

static int global = 1;
static __thread int local = 2;

static void memory(void) {
    volatile int on_stack = 3;
    char *block = malloc(1), *mapped = map(64 << 20, MAP_PRIVATE, -1);
    char *of_file = map(PAGE, MAP_PRIVATE, file_of(PAGE)), *by_break = sbrk(PAGE);
    char *sealed = map(PAGE, MAP_PRIVATE, -1), *gone = map(PAGE, MAP_PRIVATE, -1);
    *block = 4, mapped[40 << 20] = 5, *of_file = 6, *by_break = 7, *sealed = 8, *gone = 9;
    mprotect(sealed, PAGE, PROT_READ);
    setenv("COLOUR", "green", 1);
    for (int round = 0; round < 2; round++) {
        pid_t child =
            IN_CHILD(await(down); say("%d %d %d %d %d %d %d %d %d %d %s", global, local, on_stack,
                                      *block, mapped[40 << 20], mapped[0], *of_file, *by_break,
                                      *sealed, round ? 0 : *gone, getenv("COLOUR"));
                     global = local = on_stack = *block = mapped[40 << 20] = 50);
        mprotect(sealed, PAGE, RW);
        global++, local++, on_stack++, ++*block, mapped[40 << 20]++, mapped[0]++, ++*of_file;
        ++*by_break, ++*sealed;
        if (round == 0) munmap(gone, PAGE);
        post(down);
        reap(child);
        say("%d %d %d %d %d", global, local, on_stack, *block, mapped[40 << 20]);
    }
}

static void large_files(void) {
    char name[] = "/tmp/orbit-forks-XXXXXX";
    int fd = mkstemp(name);
    attempt(pwrite(fd, "x", 1, 1 << 20));
    char *clean = mmap(NULL, (1 << 20) + 1, PROT_READ, MAP_PRIVATE, fd, 0);
    char *written = map((1 << 20) + 1, MAP_PRIVATE, fd);
    written[PAGE] = 'y';
    mprotect(written, (1 << 20) + 1, PROT_READ);
    pid_t child = IN_CHILD(await(down); say("%c %c", clean[1 << 20], written[PAGE]));
    munmap(clean, (1 << 20) + 1);
    unlink(name);
    post(down);
    reap(child);
}

static void changed_mappings(void) {
    volatile char *pages = map(3 * PAGE, MAP_PRIVATE, -1);
    char *first = (char *)pages, *code = map(PAGE, MAP_PRIVATE, -1);
    pages[0] = pages[PAGE] = pages[2 * PAGE] = 1;
    memcpy(code, "\xb8\x2a\0\0\0\xc3", 6);
    mprotect(code, PAGE, PROT_READ | PROT_EXEC);
    reap(IN_CHILD(show(((int (*)(void))code)())));
    reap(IN_CHILD(*(volatile char *)code = 0));
    reap(IN_CHILD(attempt(madvise(first + PAGE, PAGE, MADV_DONTNEED));
                  say("%d %d %d", pages[0], pages[PAGE], pages[2 * PAGE])));
    reap(IN_CHILD(pages[0] = 2; attempt(mprotect(first, PAGE, PROT_READ)); show(pages[0]);
                  show(++pages[PAGE]); pages[0] = 3));
    reap(IN_CHILD(show(pages[PAGE]); attempt(munmap(first + PAGE, PAGE)); show(pages[2 * PAGE]);
                  show(pages[PAGE])));
}

static void wiped_memory(void) {
    char *raw = map(PAGE, MAP_PRIVATE, -1);
    syscall(SYS_madvise, raw, PAGE, MADV_WIPEONFORK);
    *raw = 1;
    reap(IN_CHILD(show(*raw)));
    char *wiped = map(PAGE, MAP_PRIVATE, -1), *withheld = map(PAGE, MAP_PRIVATE, -1);
    madvise(wiped, PAGE, MADV_WIPEONFORK);
    madvise(withheld, PAGE, MADV_DONTFORK);
    *wiped = *withheld = 1;
    reap(IN_CHILD(show(*wiped); show(*withheld)));
}

static void shared_memory(void) {
    struct {
        sem_t asked, answered;
        pthread_mutex_t lock;
        int number;
    } *both = (void *)map(PAGE, MAP_SHARED, -1);
    char *of_file = map(PAGE, MAP_SHARED, file_of(PAGE));
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_settype(&kind, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(&both->lock, &kind);
    sem_init(&both->asked, 1, 0);
    sem_init(&both->answered, 1, 0);
    pthread_mutex_lock(&both->lock);
    pid_t child = IN_CHILD(show(pthread_mutex_trylock(&both->lock));
                           for (int i = 0; i < 20; i++) sem_wait(&both->asked), both->number *= 2,
                           sem_post(&both->answered);
                           *of_file = 7; attempt(msync(of_file, PAGE, MS_SYNC));
                           attempt(munmap(of_file, PAGE)));
    for (int i = 0; i < 20; i++) both->number++, sem_post(&both->asked), sem_wait(&both->answered);
    reap(child);
    say("%d %d", both->number, *of_file);
}

static int recurse(int depth) {
    volatile char frame[1000] = {1};
    return depth == 0 ? 0 : recurse(depth - 1) + frame[0];
}

static pid_t fork_and_return(long kept) {
    pid_t child = checked(FORK());
    if (child == 0) show(kept);
    return child;
}

static void control_flow(void) {
    static jmp_buf before;
    if (setjmp(before)) _exit(5);
    reap(IN_CHILD(longjmp(before, 1)));
    pid_t child = fork_and_return(77);
    if (child == 0) _exit(6);
    reap(child);
    reap(IN_CHILD(show(recurse(3000))));
    reap(IN_CHILD(show(recurse(1 << 30))));
    fesetround(FE_UPWARD);
    errno = EDOM;
    reap(IN_CHILD(show(errno); show(fegetround() == FE_UPWARD)));
    void *frames[8];
    reap(IN_CHILD(show(backtrace(frames, 8) > 2); show(dlsym(RTLD_DEFAULT, "qsort") != NULL)));
    reap(IN_CHILD(show(dlopen("libutil.so.1", RTLD_NOW) != NULL)));
}

static void say_goodbye(void) { printf("exit handler\n"); }

static void streams_and_exit(void) {
    FILE *file = tmpfile();
    atexit(say_goodbye);
    printf("pending ");
    fputs("kept ", file);
    reap(IN_CHILD(printf("lost\n")));
    reap(IN_CHILD(fputs("child ", file); exit(259)));
    fputs("parent", file);
    rewind(file);
    char line[64] = "";
    say("%s", fgets(line, sizeof line, file));
    /* This one returns from main. */
    pid_t child = checked(FORK());
    if (child != 0) reap(child);
}

static void prepare_one(void) { say("prepare one"); }
static void prepare_two(void) { say("prepare two"); }
static void first_digit(void) { global = global * 10 + 1; }
static void second_digit(void) { global = global * 10 + 2; }
static void third_digit(void) { global = global * 10 + 3; }

static void fork_handlers(void) {
    pthread_atfork(prepare_one, first_digit, second_digit);
    pthread_atfork(prepare_two, second_digit, third_digit);
    reap(IN_CHILD(show(global)));
    show(global);
}

/* ---- Descriptors ---- */

static void pipes(void) {
    static char bulk[1 << 20];
    long total = 0;
    pid_t child = IN_CHILD(close(up[0]); close(down[1]); show(write(up[1], bulk, sizeof bulk));
                           close(up[1]); show(read(down[0], bulk, 1)));
    close(up[1]);
    for (long got; (got = read(up[0], bulk, sizeof bulk)) > 0;) total += got;
    close(down[1]);
    reap(child);
    show(total);

    attempt(pipe(up));
    child = IN_CHILD();
    close(up[1]);
    long last = read(up[0], bulk, 1);
    reap(child);
    show(last);

    attempt(pipe(up));
    close(up[0]);
    reap(IN_CHILD(post(up)));
    reap(IN_CHILD(signal(SIGPIPE, SIG_IGN); attempt(write(up[1], "", 1))));
}

static void descriptors(void) {
    int file = file_of(0), pair[2], closing = open("/dev/null", O_RDONLY | O_CLOEXEC);
    socketpair(AF_UNIX, SOCK_STREAM, 0, pair);
    pid_t child =
        IN_CHILD(await(down); attempt(write(file, "child", 5)); show(fcntl(closing, F_GETFD));
                 show(fcntl(file, F_GETFD)); attempt(fcntl(pair[0], F_SETFL, O_NONBLOCK));
                 attempt(shutdown(pair[0], SHUT_WR)); attempt(flock(file, LOCK_EX)); close(closing);
                 show(open("/dev/null", O_RDONLY) == closing); attempt(write(200, "", 1));
                 attempt(close_range(3, ~0U, 0)));
    dup2(1, closing);
    dup2(1, 200);
    post(down);
    reap(child);
    show(lseek(file, 0, SEEK_CUR));
    show(fcntl(pair[0], F_GETFL) & O_NONBLOCK);
    show(read(pair[1], &file, 1));
}

static void files(void) {
    char name[] = "/tmp/orbit-forks-XXXXXX";
    attempt(chdir(mkdtemp(name)));
    umask(027);
    pid_t child = IN_CHILD(await(down); int fd = open("new", O_CREAT | O_WRONLY, 0666);
                           attempt(fsync(fd)); attempt(rename("new", "saved")));
    int directory = open(".", O_RDONLY);
    attempt(chdir("/"));
    umask(077);
    post(down);
    reap(child);
    struct stat saved = {0};
    attempt(fstatat(directory, "saved", &saved, 0));
    say("%o", saved.st_mode);
    unlinkat(directory, "saved", 0);
    rmdir(name);
}

/* ---- Signals ---- */

static void exit_with_record(int number, siginfo_t *record, void *context) {
    say("%d, code %d, from the parent %d, value %d", number, record->si_code,
        record->si_pid == getppid(), record->si_value.sival_int);
    _exit(context ? 11 : 12);
}

static void killing(void) {
    for (int way = 0; way < 4; way++) {
        int number = (int[]){SIGTERM, SIGKILL, SIGUSR1, SIGRTMIN}[way];
        if (way >= 2) handle_with_record(number, exit_with_record, 0);
        for (int place = 0; place < 4; place++) {
            pid_t child = IN_CHILD(if (place > 0) post(up); if (place == 2) await(down);
                                   if (place == 3) for (;;) pause(); for (;;) caught++);
            if (place > 0) await(up);
            if (way == 3 ? sigqueue(child, number, (union sigval){42}) : kill(child, number))
                abort();
            reap(child);
        }
    }
    signal(SIGINT, SIG_IGN);
    pid_t child = IN_CHILD(await(down));
    attempt(kill(child, SIGINT));
    attempt(kill(child, SIGWINCH));
    attempt(kill(child, 0));
    attempt(kill(child, 65));
    post(down);
    reap(child);
    attempt(kill(child, 0));
}

/* Signals a child until it says that it has had enough. */
static void pester(pid_t child) {
    /* On a slow machine, signals at a fixed rate could leave no time between handlers. */
    int gap_ms = 2;
    await(up);
    do kill(child, SIGUSR1);
    while (poll(&(struct pollfd){up[0], POLLIN, 0}, 1, gap_ms += 1 + gap_ms / 16) == 0);
    await(up);
    reap(child);
}

static void post_on_third(int number) {
    count(number);
    if (caught == 3) post(down);
}

static void spoil_registers(int number) {
    count(number);
    __asm__ volatile("pcmpeqd %%xmm0, %%xmm0; pcmpeqd %%xmm1, %%xmm1" ::: "xmm0", "xmm1");
}

static void interruptions(void) {
    char byte;
    struct timespec left = {0};
    sem_t never;
    sem_init(&never, 0, 0);
    handle(SIGUSR1, count, 0);
    pester(IN_CHILD(post(up); attempt(read(down[0], &byte, 1)); attempt(pause());
                    attempt(sem_wait(&never)); attempt(poll(NULL, 0, -1));
                    attempt(nanosleep(&(struct timespec){900, 0}, &left));
                    show(left.tv_sec > 800 && left.tv_sec <= 900); post(up)));
    handle(SIGUSR1, post_on_third, SA_RESTART);
    pester(IN_CHILD(mask(SIG_BLOCK, SIGUSR1); post(up); mask(SIG_UNBLOCK, SIGUSR1);
                    show(read(down[0], &byte, 1)); attempt(sleep(900) ? -1 : 0); post(up)));
    handle(SIGUSR1, spoil_registers, 0);
    pester(IN_CHILD(post(up); double sum = 0; long steps = 0;
                    while (caught < 10) sum += 0.5, steps++; show(sum * 2 == steps); post(up)));
}

static void masks(void) {
    sigset_t set = mask(SIG_BLOCK, SIGUSR1), none, now;
    sigemptyset(&none);
    handle(SIGUSR1, count, SA_RESETHAND);
    raise(SIGUSR1);
    pid_t child = IN_CHILD(
        sigpending(&now); show(sigismember(&now, SIGUSR1)); post(up); await(down); sigpending(&now);
        show(sigismember(&now, SIGUSR1)); show(caught); attempt(sigsuspend(&none)); show(caught);
        raise(SIGUSR1); show(sigwaitinfo(&set, NULL));
        attempt(sigtimedwait(&set, NULL, &(struct timespec){0, 1000})); post(up);
        show(sigwaitinfo(&set, NULL)); raise(SIGUSR1); mask(SIG_UNBLOCK, SIGUSR1));
    await(up);
    kill(child, SIGUSR1);
    post(down);
    await(up);
    kill(child, SIGUSR1);
    reap(child);
}

static void timers(void) {
    struct itimerval often = {{0, 1000}, {0, 1000}};
    reap(IN_CHILD(alarm(900); show(alarm(0) > 800); ualarm(1000, 0); for (;;) caught++));
    reap(IN_CHILD(ualarm(1000, 0); await(down)));
    sigset_t none;
    sigemptyset(&none);
    mask(SIG_BLOCK, SIGALRM);
    reap(IN_CHILD(handle(SIGALRM, count, 0); setitimer(ITIMER_REAL, &often, NULL);
                  while (caught < 3) sigsuspend(&none)));
}

static sigjmp_buf recovery;

static void recover(int number, siginfo_t *record, void *context) {
    say("signal %d at %p", number, context ? record->si_addr : NULL);
    siglongjmp(recovery, 1);
}

static void leave(int number) { _exit(number); }

static void raise_again(int number) {
    say("handled");
    signal(number, SIG_DFL);
    raise(number);
}

static void faults(void) {
    static char spare[1 << 16];
    volatile int zero = 0, seven = 7;
    reap(IN_CHILD(crash_here()));
    reap(IN_CHILD(abort()));
    reap(IN_CHILD(show(seven / zero)));
    reap(IN_CHILD(__builtin_trap()));
    reap(IN_CHILD(handle(SIGABRT, leave, 0); abort()));
    reap(IN_CHILD(handle(SIGSEGV, raise_again, 0); crash_here()));
    reap(
        IN_CHILD(handle_with_record(SIGSEGV, recover, 0);
                 for (volatile int i = 0; i < 2; i++) if (!sigsetjmp(recovery, 1)) nowhere[i] = 1));
    sigaltstack(&(stack_t){spare, 0, sizeof spare}, NULL);
    handle(SIGSEGV, leave, SA_ONSTACK);
    reap(IN_CHILD(show(recurse(1 << 30))));
}

static void stopping(void) {
    int status;
    pid_t child = IN_CHILD(await(down));
    kill(child, SIGSTOP);
    show(waitpid(child, &status, WUNTRACED) == child);
    describe(status);
    kill(child, SIGCONT);
    show(waitpid(child, &status, WCONTINUED) == child);
    describe(status);
    kill(child, SIGSTOP);
    show(waitpid(child, &status, WUNTRACED) == child);
    kill(child, SIGKILL);
    reap(child);
}

static void identity(void) {
    pid_t parent = getpid(), *told = (pid_t *)map(PAGE, MAP_SHARED, -1);
    sigset_t set = mask(SIG_BLOCK, SIGUSR2);
    cpu_set_t processors;
    sched_getaffinity(0, sizeof processors, &processors);
    pid_t child = IN_CHILD(*told = getpid(); show(getppid() == parent); show(gettid() == getpid());
                           attempt(sched_setaffinity(0, sizeof processors, &processors));
                           attempt(setpriority(PRIO_PROCESS, 0, 19));
                           show(getpriority(PRIO_PROCESS, 0)); kill(parent, SIGUSR2));
    siginfo_t record;
    sigwaitinfo(&set, &record);
    reap(child);
    show(*told == child && record.si_pid == child && child != parent);
}

static void group(void) {
    setpgid(0, 0);
    pid_t child = IN_CHILD(for (;;) pause());
    signal(SIGTERM, SIG_IGN);
    attempt(killpg(getpgrp(), SIGTERM));
    int status;
    show(waitpid(0, &status, 0) == child);
    describe(status);
}

/* ---- Waiting ---- */

static void waits(void) {
    int status;
    siginfo_t record;
    struct rusage usage = {0};
    pid_t child = IN_CHILD(await(down); while (clock() < 20000) continue; _exit(3));
    show(waitpid(child, &status, WNOHANG));
    show(wait3(&status, WNOHANG, NULL));
    record.si_pid = 1;
    show(waitid(P_ALL, 0, &record, WEXITED | WNOHANG) + record.si_pid);
    attempt(waitid(P_PID, child, &record, 0));
    post(down);
    attempt(waitid(P_PID, child, &record, WEXITED | WNOWAIT));
    say("%d %d %d %d", record.si_signo, record.si_code, record.si_status, record.si_pid == child);
    attempt(kill(child, SIGTERM));
    show(wait4(child, &status, 0, &usage) == child);
    describe(status);
    show(usage.ru_utime.tv_sec + usage.ru_utime.tv_usec + usage.ru_stime.tv_usec > 0);
    attempt(waitpid(child, &status, 0));
    attempt(wait(NULL));
    attempt(waitpid(-1, NULL, WNOHANG));
}

static void many_children(void) {
    pid_t children[12];
    for (int i = 0; i < 12; i++) {
        global = i;
        children[i] = i % 3 ? checked(FORK()) : fork();
        if (children[i] == 0) await(down), _exit(global);
    }
    int status, right = 0;
    for (int i = 0; i < 12; i++) {
        post(down);
        pid_t ended = wait(&status);
        right += children[WEXITSTATUS(status) % 12] == ended;
    }
    show(right);
    attempt(wait(NULL));
}

static void real_children(void) {
    pid_t child = IN_CHILD(await(down); _exit(1)), real = fork();
    if (real == 0) {
        attempt(wait(NULL));
        reap(IN_CHILD(_exit(4)));
        usleep(20000);
        _exit(2);
    }
    int status;
    show(wait(&status) == real);
    describe(status);
    describe(system("exit 3"));
    FILE *output = popen("echo text", "r");
    show(fgetc(output));
    describe(pclose(output));
    post(down);
    reap(child);
}

static void interrupted_waits(void) {
    struct itimerval often = {{0, 2000}, {0, 2000}};
    pid_t child = IN_CHILD(await(down));
    handle(SIGALRM, count, 0);
    setitimer(ITIMER_REAL, &often, NULL);
    attempt(waitpid(child, NULL, 0));
    attempt(wait(NULL));
    mask(SIG_BLOCK, SIGALRM);
    caught = 0;
    handle(SIGALRM, post_on_third, SA_RESTART);
    mask(SIG_UNBLOCK, SIGALRM);
    show(wait(NULL) == child);
}

static void reap_all(int number, siginfo_t *record, void *context) {
    (void)number, (void)context;
    global = record->si_code;
    while (waitpid(-1, NULL, WNOHANG) > 0) caught++;
}

static void child_signals(void) {
    sigset_t set = mask(SIG_BLOCK, SIGCHLD), none;
    sigemptyset(&none);
    struct signalfd_siginfo record;
    int fd = signalfd(-1, &set, 0);
    pid_t child = IN_CHILD(attempt(close(fd)); _exit(9));
    long size = read(fd, &record, sizeof record);
    say("%ld %d %d %d", size, record.ssi_code, record.ssi_status,
        record.ssi_pid == (unsigned)child);
    reap(child);

    handle_with_record(SIGCHLD, reap_all, 0);
    for (int i = 0; i < 3; i++) IN_CHILD(raise(SIGTERM));
    while (caught < 3) sigsuspend(&none);
    show(global == CLD_KILLED);

    mask(SIG_UNBLOCK, SIGCHLD);
    signal(SIGCHLD, SIG_IGN);
    IN_CHILD(usleep(5000); say("ignored"));
    attempt(wait(NULL));
    handle(SIGCHLD, count, SA_NOCLDWAIT | SA_RESTART);
    attempt(waitpid(IN_CHILD(), NULL, 0));
    show(caught);
}

static void answer_signal(int signal) {
    (void)signal;
    post(up);
}

/* Each signal finds the child at another point of its way into a call that waits for ever. */
static void signals_before_waits(void) {
    handle(SIGUSR1, answer_signal, 0);
    pid_t child = IN_CHILD(while (read(down[0], &(char){0}, 1) < 0) {
        for (int calls = rand() % 4; calls > 0; calls--) getppid();
    });
    for (int round = 0; round < 1000; round++) {
        for (volatile int delay = rand() % 100000; delay > 0; delay--) continue;
        kill(child, SIGUSR1);
        await(up);
    }
    post(down);
    reap(child);
}

/* ---- Threads ---- */

static void *wait_for_any(void *unused) {
    post(up);
    wait(NULL);
    return unused;
}

static void cancelled_wait(void) {
    pid_t child = IN_CHILD(await(down));
    pthread_t waiter;
    void *result;
    pthread_create(&waiter, NULL, wait_for_any, NULL);
    await(up);
    usleep(5000);
    pthread_cancel(waiter);
    pthread_join(waiter, &result);
    show(result == PTHREAD_CANCELED);
    post(down);
    reap(child);
}

static void *add_one(void *number) {
    int *sum = malloc(sizeof *sum);
    *sum = *(int *)number + 1;
    return sum;
}

static void *fork_from_thread(void *on_other_stack) {
    local = 20;
    pthread_t thread;
    void *sum;
    reap(IN_CHILD(show(local); pthread_create(&thread, NULL, add_one, on_other_stack);
                  pthread_join(thread, &sum); show(*(int *)sum)));
    return NULL;
}

static void threads(void) {
    int number = 30;
    pthread_t thread;
    pthread_create(&thread, NULL, fork_from_thread, &number);
    pthread_join(thread, NULL);
}

static volatile long *counters[3];

static void *count_in_turn(void *how_many) {
    for (post(up);;)
        for (long i = 0; i < (long)how_many; i++) ++*counters[i];
    return NULL;
}

static void count_beside_forks(long how_many) {
    counters[0] = (long *)map(1 << 20, MAP_PRIVATE, -1);
    counters[1] = (long *)map(2 << 20, MAP_PRIVATE, -1) + (1 << 17);
    counters[2] = calloc(1, sizeof(long));
    memset((void *)counters[0], 0, 1 << 20);
    pthread_t thread;
    pthread_create(&thread, NULL, count_in_turn, (void *)how_many);
    await(up);
    orbit_allow_parking();
    for (int i = 0; i < 5; i++)
        reap(IN_CHILD(for (long j = 1; j < how_many; j++)
                          show((unsigned long)(*counters[0] - *counters[j]) <= 1)));
}

static void busy_thread(void) { count_beside_forks(3); }

static void thread_busy_outside_the_heap(void) { count_beside_forks(2); }

static void *fork_and_end(void *unused) {
    pid_t child = checked(FORK());
    if (child == 0) printf("flushed\n");
    if (child != 0) reap(child);
    return unused;
}

static void last_thread(void) {
    pthread_t thread;
    pthread_create(&thread, NULL, fork_and_end, NULL);
    pthread_join(thread, NULL);
}

/* ---- What the parent does meanwhile, and what it keeps ---- */

static int descriptors_of(int fd) {
    struct stat wanted, found;
    int total = fstat(fd, &wanted);
    DIR *all = opendir("/proc/self/fd");
    for (struct dirent *entry; (entry = readdir(all));)
        total += fstatat(dirfd(all), entry->d_name, &found, 0) == 0 &&
                 found.st_ino == wanted.st_ino && found.st_dev == wanted.st_dev;
    closedir(all);
    return total;
}

static void test_lock(int fd) {
    pid_t other = fork();
    if (other == 0) _exit(lockf(fd, F_TEST, 0) != 0);
    reap(other);
}

static void locked_files(void) {
    char name[] = "/tmp/orbit-forks-XXXXXX";
    int file = mkstemp(name), terminal = posix_openpt(O_RDWR | O_NOCTTY);
    attempt(ftruncate(file, 1 << 20));
    attempt(mmap(NULL, 1 << 20, PROT_READ, MAP_PRIVATE, file, 0));
    attempt(lockf(file, F_LOCK, 0) | lockf(terminal, F_LOCK, 0));
    for (int i = 0; i < 8; i++) reap(IN_CHILD());
    unlink(name);
    show(descriptors_of(file) <= 3);
    show(descriptors_of(terminal) <= 2);
    test_lock(file);
    test_lock(terminal);
}

static void locked_files_without_kcmp(void) {
    enum { DUPFD_QUERY = 1027 };
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_kcmp, 3, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_fcntl, 0, 3),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[1])),
        BPF_JUMP(BPF_JMP | BPF_JEQ, DUPFD_QUERY, 0, 1),
        BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    attempt(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter));
    locked_files();
}

static void vfork_child(void) {
    siginfo_t record;
    pid_t living = IN_CHILD(await(down)), ended = IN_CHILD(_exit(4));
    waitid(P_PID, ended, &record, WEXITED | WNOWAIT);
    pid_t real = vfork();
    if (real == 0) _exit(setpgid(0, 0) || wait(NULL) > 0 || kill(0, SIGTERM));
    reap(real);
    post(down);
    reap(living);
    reap(ended);
}

static void suspended_group(void) {
    pid_t job = fork();
    if (job == 0) {
        setpgid(0, 0);
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        pid_t child = IN_CHILD(await(down));
        kill(0, SIGSTOP);
        post(down);
        reap(child);
        _exit(0);
    }
    waitpid(job, NULL, WUNTRACED);
    kill(-job, SIGCONT);
    reap(job);
}

static void own_group(void) {
    setpgid(0, 0);
    pid_t by_itself = IN_CHILD(show(getpgid(0) == getppid()); attempt(setpgid(0, 0));
                               show(getpgrp() == getpid()); post(up); await(down); kill(0, SIGINT));
    await(up);
    pid_t by_parent = IN_CHILD(for (;;) pause());
    show(getpgid(by_parent) == getpid());
    attempt(setpgid(by_parent, by_parent));
    show(getpgid(by_parent) == by_parent);
    signal(SIGUSR1, SIG_IGN);
    attempt(kill(0, SIGUSR1));
    attempt(waitpid(0, NULL, WNOHANG));
    if (killpg(by_parent, SIGTERM)) kill(by_parent, SIGKILL);
    int status = -1;
    show(waitpid(-by_parent, &status, 0) == by_parent);
    describe(status);
    post(down);
    reap(by_itself);
}

static void own_settings(void) {
    enum { OF_PROCESS = 1, LOW = 2 << 13 | 7 };
    struct rlimit core;
    uid_t ids[3];
    pid_t session = getsid(0);
    reap(IN_CHILD(show(getsid(0) == session); attempt(getresuid(ids, ids + 1, ids + 2));
                  show(ids[1] == geteuid()); attempt(syscall(SYS_ioprio_set, OF_PROCESS, 0, LOW));
                  show(syscall(SYS_ioprio_get, OF_PROCESS, 0));
                  attempt(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}));
                  getrlimit(RLIMIT_CORE, &core); show(core.rlim_max)));
    show(syscall(SYS_ioprio_get, OF_PROCESS, 0) == LOW);
}

/* With this many mappings, making a VM takes longer than the time between two interruptions. */
static void signal_at_birth(void) {
    int zeros = open("/dev/zero", O_RDONLY);
    for (int i = 0; i < 40000; i++) mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE, zeros, 0);
    reap(IN_CHILD());
    pid_t child = IN_CHILD(post(up); await(down));
    do kill(child, SIGWINCH);
    while (poll(&(struct pollfd){up[0], POLLIN, 0}, 1, 1) == 0);
    post(down);
    reap(child);
}

static void queued_signals(void) {
    sigset_t set = mask(SIG_BLOCK, SIGRTMIN);
    int *told = (int *)map(PAGE, MAP_SHARED, -1), sent = 0;
    pid_t child = IN_CHILD(for (int i = 0; i < 300; i++) await(down), post(up);
                           while (sigtimedwait(&set, NULL, &(struct timespec){0}) > 0)++ * told);
    for (int i = 0; i < 300; i++) sent += kill(child, SIGRTMIN) == 0, post(down), await(up);
    reap(child);
    show(*told == sent);
}

static volatile pid_t made_in_handler = -1;

static void fork_in_handler(int number) {
    made_in_handler = checked(FORK());
    spoil_registers(number);
    if (__builtin_cpu_supports("avx")) __asm__ volatile("vzeroall");
}

static void return_from_handler(void) {
    long before[4] = {1, 2, 3, 4}, after[4] = {0}, number = SYS_kill;
    handle(SIGUSR1, fork_in_handler, 0);
#define AROUND_SIGNAL(move, place)                                                                 \
    __asm__ volatile(move " %2, " place "; syscall; " move " " place ", %0"                        \
                     : "=m"(after), "+a"(number)                                                   \
                     : "m"(before), "D"(getpid()), "S"(SIGUSR1)                                    \
                     : "rcx", "r11", "xmm1", "memory")
    if (__builtin_cpu_supports("avx"))
        AROUND_SIGNAL("vmovdqu", "%%ymm1");
    else
        AROUND_SIGNAL("movdqu", "%%xmm1");
    if (made_in_handler != 0) reap(made_in_handler);
    say("%ld %ld %ld %ld", after[0], after[1], after[2], after[3]);
}

static void unloaded_library(void) {
    /* The first is small enough to be copied, and the second is mapped again. */
    void *small = dlopen("libresolv.so.2", RTLD_NOW), *large = dlopen("libmvec.so.1", RTLD_NOW);
    unsigned (*get16)(const char *) = dlsym(small, "ns_get16");
    __m128d (*cosines)(__m128d) = dlsym(large, "_ZGVbN2v_cos");
    for (int round = 0; round < 2; round++) {
        pid_t child = IN_CHILD(if (round) post(up); await(down); show(get16("\1\2"));
                               show(cosines(_mm_setzero_pd())[0]));
        if (round) await(up), dlclose(small), dlclose(large);
        post(down);
        reap(child);
    }
}

static char spare_pages[3 * PAGE] __attribute__((aligned(PAGE)));
static const char constant_page[PAGE] __attribute__((aligned(PAGE))) = {1};

static void marked_globals(void) {
    volatile char *wiped = spare_pages + PAGE, *volatile constant = (char *)constant_page;
    attempt(madvise((char *)wiped, PAGE, MADV_WIPEONFORK));
    attempt(mprotect((char *)constant, PAGE, RW));
    *wiped = *constant = 2;
    pid_t child = IN_CHILD(await(down); show(*wiped); show(*constant));
    *constant = 3;
    post(down);
    reap(child);
}

/* ---- What only orbit_fork does ---- */

static void shared_globals(void) {
    attempt(mmap(spare_pages, PAGE, RW, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0));
    attempt(orbit_fork());
    say("%s", orbit_last_error());
}

static void refusal(void) {
    char *large = map(8 << 20, MAP_PRIVATE, -1);
    memset(large, 1, 8 << 20);
    pthread_atfork(NULL, first_digit, NULL);
    attempt(orbit_fork());
    say("%d %s", global, orbit_last_error());
    attempt(wait(NULL));
}

static void no_process(void) {
    pid_t child = IN_CHILD(await(down); attempt(execl("/bin/true", "true", NULL)); attempt(fork());
                           attempt(orbit_fork()); show(system("true") != 0));
    attempt(syscall(SYS_kill, child, 0));
    attempt(kill(-child, 0));
    post(down);
    reap(child);
}

static void log_to_output(pid_t child, const char *text, void *context) {
    say("%s %d: %s", (char *)context, child > 0, text);
}

static void logged_crash(void) {
    attempt(orbit_fork_prepare());
    attempt(wait(NULL));
    if (getenv("BY_FUNCTION")) orbit_fork_set_log(log_to_output, "logged");
    reap(IN_CHILD(handle(SIGSEGV, raise_again, 0); crash_here()));
}

static void endless(void) {
    reap(IN_CHILD(say("running"); for (;;) pause()));
    reap(IN_CHILD());
}

static void greedy(void) { reap(IN_CHILD(for (;;) nowhere = malloc(1 << 20))); }

static void orphans(void) {
    IN_CHILD(usleep(20000); say("finished"); if (getenv("FOR_EVER")) pause());
    if (getenv("BY_EXEC")) execl("/bin/sh", "sh", "-c", "echo $0$1$2$3", "a", "b", "c", "d", NULL);
    if (getenv("AT_ONCE")) _exit(0);
}

static void own_cost(void) {
    static char *volatile block;
    char line[200];
    block = malloc(64 << 20);
    memset(block, 1, 64 << 20);
    long kib = -1;
    reap(IN_CHILD(memset(block, 2, 16 << 20); FILE *smaps = fopen("/proc/self/smaps", "r");
                  while (fgets(line, sizeof line, smaps)) sscanf(line, "Private_Dirty: %ld", &kib);
                  say("%ld", kib >> 10)));
}

int main(int count, char **arguments) {
    if (count != 2 || pipe(down) || pipe(up)) return 2;
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    /* A hang must not outlast the test. */
    timer_t timer;
    timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_signo = SIGKILL}, &timer);
    timer_settime(timer, 0, &(struct itimerspec){.it_value.tv_sec = 120}, NULL);
#define RUN(name)                                                                                  \
    if (strcmp(arguments[1], #name) == 0) return name(), 0
    RUN(memory);
    RUN(large_files);
    RUN(changed_mappings);
    RUN(wiped_memory);
    RUN(shared_memory);
    RUN(control_flow);
    RUN(streams_and_exit);
    RUN(fork_handlers);
    RUN(pipes);
    RUN(descriptors);
    RUN(files);
    RUN(killing);
    RUN(interruptions);
    RUN(masks);
    RUN(timers);
    RUN(faults);
    RUN(stopping);
    RUN(identity);
    RUN(group);
    RUN(waits);
    RUN(many_children);
    RUN(real_children);
    RUN(interrupted_waits);
    RUN(child_signals);
    RUN(signals_before_waits);
    RUN(cancelled_wait);
    RUN(threads);
    RUN(busy_thread);
    RUN(thread_busy_outside_the_heap);
    RUN(last_thread);
    RUN(locked_files);
    RUN(locked_files_without_kcmp);
    RUN(vfork_child);
    RUN(suspended_group);
    RUN(own_group);
    RUN(own_settings);
    RUN(signal_at_birth);
    RUN(queued_signals);
    RUN(return_from_handler);
    RUN(unloaded_library);
    RUN(marked_globals);
    RUN(shared_globals);
    RUN(refusal);
    RUN(no_process);
    RUN(logged_crash);
    RUN(endless);
    RUN(greedy);
    RUN(orphans);
    RUN(own_cost);
    return 2;
}
