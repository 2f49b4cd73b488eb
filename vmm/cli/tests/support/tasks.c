/* A library for the test host. Tests find its lines by the words in their comments. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

struct account {
    long id, balance;
};

long audits;

long weigh(const struct account *account, double rate) {
    long weight = account->balance * rate; /* first line */
    return weight;
}

long total(const struct account *accounts) {
    long sum = 0;
    for (int index = 0; index < 4; index++)
        sum += weigh(&accounts[index], 2.0);
    audits++;
    return sum;
}

long crash(const struct account *accounts) {
    struct account *missing = 0;
    long wanted = accounts[2].balance;
    return missing->balance + wanted; /* faulting line */
}

long spin(const struct account *accounts) {
    volatile long going = 1;
    while (going) {} /* endless line */
    return accounts[0].balance;
}

long ask_pid(const struct account *accounts) {
    long answer = SYS_getpid;
    (void)accounts;
    __asm__ volatile(".globl at_syscall\nat_syscall: syscall\nnop" : "+a"(answer) : : "rcx", "r11");
    return answer;
}

static void *doze(void *unused) {
    pthread_setname_np(pthread_self(), "dozer");
    pause();
    return unused;
}

static void *count(void *accounts) {
    pthread_setname_np(pthread_self(), "counter");
    return (void *)(spin(accounts) + total(accounts));
}

long in_threads(struct account *accounts) {
    pthread_t dozer, counter;
    void *sum = 0;
    pthread_create(&dozer, 0, doze, 0);
    pthread_create(&counter, 0, count, accounts);
    pthread_join(counter, &sum);
    return (long)sum; /* joined line */
}
