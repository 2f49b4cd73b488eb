// An ordinary C++ program, which knows nothing of Orbit. Its threads sleep on every kind of lock
// that lies in the heap, while it forks and its children do the same. Its output is always the
// same.
//
//   threads ROUNDS
#include <atomic>
#include <barrier>
#include <cerrno>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <functional>
#include <future>
#include <latch>
#include <map>
#include <memory>
#include <mutex>
#include <pthread.h>
#include <semaphore.h>
#include <string>
#include <sys/mman.h>
#include <sys/wait.h>
#include <thread>
#include <unistd.h>
#include <vector>

namespace {

using std::chrono::milliseconds;

void require(bool holds, const char *what) {
    if (holds) return;
    std::fprintf(stderr, "failed: %s\n", what);
    _exit(1);
}

// `sleep` returns only after `wake`, which the thread that made the pair calls.
struct Sleep {
    const char *name;
    std::function<void()> sleep, wake;
};

template <class T, class... Arguments>
Sleep on(const char *name, void (*sleep)(T &), void (*wake)(T &), Arguments... arguments) {
    auto object = std::make_shared<T>(arguments...);
    return {name, [=] { sleep(*object); }, [=] { wake(*object); }};
}

// It starts out locked.
struct Mutex {
    pthread_mutex_t raw;
    Mutex(int robustness, int sharing, int protocol) {
        pthread_mutexattr_t attributes;
        pthread_mutexattr_init(&attributes);
        pthread_mutexattr_setrobust(&attributes, robustness);
        pthread_mutexattr_setpshared(&attributes, sharing);
        pthread_mutexattr_setprotocol(&attributes, protocol);
        pthread_mutex_init(&raw, &attributes);
        lock();
    }
    void lock() { require(pthread_mutex_lock(&raw) == 0, "locking a mutex"); }
    void unlock() { require(pthread_mutex_unlock(&raw) == 0, "unlocking a mutex"); }
};

Sleep on_mutex(const char *name, int robustness, int sharing, int protocol = PTHREAD_PRIO_NONE) {
    return on<Mutex>(
        name, [](Mutex &m) { m.lock(), m.unlock(); }, [](Mutex &m) { m.unlock(); }, robustness,
        sharing, protocol);
}

// The kernel wakes this sleeper, when the mutex's owner ends.
Sleep on_dying_owner() {
    auto mutex = std::make_shared<Mutex>(PTHREAD_MUTEX_ROBUST, PTHREAD_PROCESS_PRIVATE, 0);
    auto steps = std::make_shared<std::barrier<>>(2);
    mutex->unlock();
    auto owner = std::make_shared<std::thread>([=] {
        mutex->lock();
        steps->arrive_and_wait();
        steps->arrive_and_wait();
    });
    steps->arrive_and_wait();
    auto sleep = [=] {
        require(pthread_mutex_lock(&mutex->raw) == EOWNERDEAD, "hearing of the owner's death");
        pthread_mutex_consistent(&mutex->raw);
        mutex->unlock();
    };
    return {"a robust mutex whose owner dies", sleep,
            [=] { steps->arrive_and_wait(), owner->join(); }};
}

struct SharedSemaphore {
    sem_t raw;
    SharedSemaphore() { sem_init(&raw, 1, 0); }
};

struct SharedCondition {
    Mutex mutex{PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_SHARED, PTHREAD_PRIO_NONE};
    pthread_cond_t raw;
    bool met = false;
    SharedCondition() {
        pthread_condattr_t attributes;
        pthread_condattr_init(&attributes);
        pthread_condattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
        pthread_cond_init(&raw, &attributes);
        mutex.unlock();
    }
    static void sleep(SharedCondition &c) {
        std::lock_guard guard(c.mutex);
        while (!c.met) pthread_cond_wait(&c.raw, &c.mutex.raw);
    }
    static void wake(SharedCondition &c) {
        std::lock_guard guard(c.mutex);
        c.met = true;
        pthread_cond_signal(&c.raw);
    }
};

std::vector<Sleep> every_sleep() {
    using Promise = std::promise<void>;
    using Word = std::atomic<int>;
    using Semaphore = SharedSemaphore;
    return {
        on<Promise>(
            "a future", [](Promise &p) { p.get_future().get(); },
            [](Promise &p) { p.set_value(); }),
        on<std::latch>(
            "a latch", [](std::latch &l) { l.wait(); }, [](std::latch &l) { l.count_down(); }, 1),
        on<Word>(
            "an atomic", [](Word &w) { w.wait(0); }, [](Word &w) { w = 1, w.notify_all(); }, 0),
        on<Semaphore>(
            "a process-shared semaphore",
            [](Semaphore &s) { require(sem_wait(&s.raw) == 0, "waiting for a semaphore"); },
            [](Semaphore &s) { sem_post(&s.raw); }),
        on<SharedCondition>("a process-shared condition", SharedCondition::sleep,
                            SharedCondition::wake),
        on_mutex("a plain mutex", PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_PRIVATE),
        on_mutex("a robust mutex", PTHREAD_MUTEX_ROBUST, PTHREAD_PROCESS_PRIVATE),
        on_mutex("a process-shared mutex", PTHREAD_MUTEX_STALLED, PTHREAD_PROCESS_SHARED),
        on_dying_owner(),
    };
}

// Threads build maps of strings, and another frees them. Returns a sum over all.
size_t churn(int seed) {
    std::vector<std::future<std::map<int, std::string>>> builders;
    for (int thread = 0; thread < 3; thread++)
        builders.push_back(std::async(std::launch::async, [=] {
            std::map<int, std::string> map;
            for (int step = 0; step < 10000; step++)
                map[step * 7919 % 1009].append(step % 50, char('a' + (step + seed + thread) % 26));
            return map;
        }));
    size_t sum = 0;
    for (auto &builder : builders)
        for (auto &entry : builder.get()) sum = sum * 31 + std::hash<std::string>()(entry.second);
    return sum;
}

// Runs `meanwhile` while a thread is in each sleep. Then all must wake.
void with_sleepers(const std::function<void()> &meanwhile) {
    auto sleeps = every_sleep();
    std::vector<std::thread> sleepers;
    std::vector<std::atomic<bool>> awake(sleeps.size());
    for (size_t index = 0; index < sleeps.size(); index++)
        sleepers.emplace_back([&, index] { sleeps[index].sleep(), awake[index] = true; });
    std::this_thread::sleep_for(milliseconds(60));
    meanwhile();
    auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(20);
    for (size_t index = 0; index < sleeps.size(); index++) {
        require(!awake[index], "sleeping until the wake-up");
        sleeps[index].wake();
        while (!awake[index] && std::chrono::steady_clock::now() < deadline)
            std::this_thread::sleep_for(milliseconds(1));
        require(awake[index], (std::string("waking from ") + sleeps[index].name).c_str());
        sleepers[index].join();
    }
}

// What a parent and its child really share.
struct Between {
    SharedSemaphore parent_has_written;
    size_t childs_sum = 0;
};

// Each side rewrites a block of the heap, and must not see the other's writes.
size_t fork_and_compare(int round) {
    void *page =
        mmap(nullptr, sizeof(Between), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    require(page != MAP_FAILED, "mapping a page");
    auto *between = new (page) Between;
    std::string block(1 << 20, 'b');
    auto holds = [&](char letter) { return block.find_first_not_of(letter) == std::string::npos; };
    pid_t child = fork();
    require(child >= 0, "forking");
    if (child == 0) {
        with_sleepers([&] {
            sem_wait(&between->parent_has_written.raw);
            require(holds('b'), "keeping the heap as it was at the fork");
            block.assign(block.size(), 'c');
            between->childs_sum = churn(-round);
        });
        require(holds('c'), "keeping the child's writes");
        _exit(0);
    }
    block.assign(block.size(), 'p');
    sem_post(&between->parent_has_written.raw);
    int status;
    require(waitpid(child, &status, 0) == child && status == 0, "the child");
    require(holds('p'), "keeping the parent's writes");
    size_t sum = between->childs_sum;
    munmap(page, sizeof(Between));
    return sum;
}

} // namespace

int main(int argc, char **argv) {
    require(argc == 2, "usage: threads ROUNDS");
    for (int round = 0; round < std::atoi(argv[1]); round++)
        with_sleepers([=] {
            size_t childs = fork_and_compare(round);
            std::printf("round %d: %zx %zx\n", round, childs, churn(round));
        });
}
