// Threads in tasks, as C and C++ start them.
#include "fixtures.h"

#include <fcntl.h>
#include <fenv.h>
#include <pthread.h>
#include <semaphore.h>

#include <atomic>
#include <condition_variable>
#include <future>
#include <mutex>
#include <shared_mutex>
#include <stdexcept>
#include <thread>
#include <vector>

// The task must give `expected` twice, in each kind of orbit and of call.
static void gives(orbit_entry task, long expected) {
    const unsigned kinds[] = {0, ORBIT_FRESH, ORBIT_INHERIT_MEMORY};
    for (const unsigned flags : kinds) {
        orbit *ob = new_orbit(flags);
        CHECK(run(ob, task) == expected && run(ob, task) == expected);
        orbit_future *f = orbit_call_async(ob, ORBIT_WITH_GLOBALS, 0, nullptr, task, nullptr, 0);
        CHECK(f && finish(f) == expected && run(ob, task) == expected);
        CHECK(orbit_destroy(ob) == 0);
    }
}

static void *double_it(void *number) { return reinterpret_cast<void *>(2 * intptr_t(number)); }

TASK(create_and_join) {
    pthread_t threads[8];
    long sum = 0;
    for (intptr_t i = 0; i < 8; i++)
        CHECK(pthread_create(&threads[i], nullptr, double_it, reinterpret_cast<void *>(i)) == 0);
    for (const pthread_t thread : threads) {
        void *result = nullptr;
        CHECK(pthread_join(thread, &result) == 0);
        sum += intptr_t(result);
    }
    return sum;
}

CASE(pthread_create_works) { gives(create_and_join, 56); }

CASE(a_task_takes_over_no_stack_of_the_hosts) {
    // This leaves stacks in glibc's cache.
    CHECK(create_and_join(nullptr, nullptr) == 56);
    orbit *ob = new_orbit(ORBIT_REFUSE_BORROWING);
    CHECK(run(ob, create_and_join) == 56);
    gives(create_and_join, 56);
}

CASE(the_hosts_threads_may_end_after_the_orbit_is_made) {
    std::promise<void> go;
    const std::shared_future<void> gone = go.get_future();
    std::vector<std::thread> threads;
    for (int i = 0; i < 20; i++) threads.emplace_back([gone] { gone.wait(); });
    orbit *ob = new_orbit(0);
    go.set_value();
    for (auto &thread : threads) thread.join();
    CHECK(run(ob, create_and_join) == 56);
}

TASK(async_and_exceptions) {
    auto sum = std::async(std::launch::async, [] { return 40L; });
    auto failure = std::async(std::launch::async, []() -> long { throw std::range_error("no"); });
    try {
        return failure.get();
    } catch (const std::range_error &) {
        return sum.get() + std::async([] { return 2L; }).get();
    }
}

CASE(std_async_works) { gives(async_and_exceptions, 42); }

TASK(contend) {
    std::mutex mutex;
    std::shared_mutex shared;
    std::condition_variable changed;
    std::once_flag once;
    pthread_barrier_t barrier;
    sem_t finished;
    long count = 0, writes = 0, firsts = 0;
    CHECK(pthread_barrier_init(&barrier, nullptr, 4) == 0 && sem_init(&finished, 0, 0) == 0);
    std::vector<std::thread> threads;
    for (long me = 0; me < 4; me++)
        threads.emplace_back([&, me] {
            std::call_once(once, [&] { usleep(1000), firsts++; });
            for (int round = 0; round < 10; round++) {
                pthread_barrier_wait(&barrier);
                {
                    const std::unique_lock<std::shared_mutex> writer(shared);
                    const long before = writes;
                    std::this_thread::yield();
                    writes = before + 1;
                }
                std::unique_lock<std::mutex> lock(mutex);
                changed.wait(lock, [&] { return count % 4 == 3 - me; });
                count++;
                changed.notify_all();
            }
            sem_post(&finished);
        });
    for (int i = 0; i < 4; i++) CHECK(sem_wait(&finished) == 0);
    for (auto &thread : threads) thread.join();
    return count + writes + firsts;
}

CASE(locks_and_their_kin_exclude_and_wake) { gives(contend, 81); }

TASK(special_mutexes) {
    for (const int protocol : {PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT}) {
        pthread_mutexattr_t kind;
        pthread_mutex_t mutex;
        pthread_mutexattr_init(&kind);
        pthread_mutexattr_setprotocol(&kind, protocol);
        pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST);
        CHECK(pthread_mutex_init(&mutex, &kind) == 0 && pthread_mutex_lock(&mutex) == 0);
        std::atomic<bool> taken{false};
        std::thread owner([&] {
            taken = pthread_mutex_lock(&mutex) == 0;
            usleep(2000);
        });
        usleep(2000);
        CHECK(!taken && pthread_mutex_unlock(&mutex) == 0);
        while (!taken) sched_yield();
        CHECK(pthread_mutex_lock(&mutex) == EOWNERDEAD && pthread_mutex_consistent(&mutex) == 0);
        CHECK(pthread_mutex_unlock(&mutex) == 0);
        owner.join();
    }
    return 1;
}

CASE(robust_and_priority_inheriting_mutexes_work) { gives(special_mutexes, 1); }

static int destroyed;

TASK(own_state) {
    pthread_key_t key;
    const pid_t first = gettid();
    CHECK(pthread_key_create(&key, [](void *) { destroyed++; }) == 0);
    CHECK(orbit_push(nullptr, nullptr) == -1 && fesetround(FE_UPWARD) == 0);
    const std::string failure = orbit_last_error();
    destroyed = 0;
    std::thread other([&] {
        CHECK(gettid() != first && fegetround() == FE_UPWARD && fesetround(FE_DOWNWARD) == 0);
        CHECK(!orbit_update_add_data(nullptr, "", SIZE_MAX) && failure != orbit_last_error());
        CHECK(pthread_setspecific(key, &key) == 0);
        pthread_exit(nullptr);
    });
    errno = EDOM;
    other.join();
    CHECK(errno == EDOM && fegetround() == FE_UPWARD && failure == orbit_last_error());
    return fesetround(FE_TONEAREST) + destroyed;
}

CASE(each_thread_has_its_own_state_and_can_end_early) { gives(own_state, 1); }

TASK(print_side_by_side) {
    FILE *file = tmpfile();
    const auto print = [file](char letter) {
        for (int line = 0; line < 20; line++) {
            flockfile(file);
            fputc(letter, file);
            usleep(100);
            fprintf(file, "%c\n", letter);
            funlockfile(file);
        }
    };
    std::thread other(print, 'a');
    print('b');
    other.join();
    rewind(file);
    long whole = 0;
    for (char line[8]; fgets(line, sizeof line, file);) whole += line[0] == line[1] && !line[3];
    return whole + fclose(file);
}

CASE(a_streams_lock_holds) { gives(print_side_by_side, 40); }

TASK(wait_for_a_sleepers_stream) {
    std::atomic<int> stage{0};
    std::thread holder([&] {
        flockfile(stdout);
        stage = 1;
        usleep(5000);
        stage = 2;
        funlockfile(stdout);
    });
    while (stage == 0) sched_yield();
    flockfile(stdout);
    const long found = stage;
    funlockfile(stdout);
    holder.join();
    return found;
}

CASE(a_lock_of_glibcs_that_a_thread_of_the_task_holds_is_not_broken) {
    gives(wait_for_a_sleepers_stream, 2);
}

TASK(cancel_a_sleeper) {
    std::thread sleeper([] { pause(); });
    usleep(5000);
    pthread_cancel(sleeper.native_handle());
    sleeper.join();
    return 0;
}

CASE(cancelling_a_thread_that_waits_is_explained) {
    CHECK(run(new_orbit(0), cancel_a_sleeper) == -1);
    SAYS("pthread_cancel");
}

TASK(all_wait) {
    int ends[2];
    char byte = 0;
    CHECK(pipe(ends) == 0);
    std::thread reader([&] { CHECK(read(ends[0], &byte, 1) == 1); });
    usleep(2000);
    CHECK(orbit_push(orbit_update_create(), nullptr) == 0);
    reader.join();
    return 0;
}

CASE(a_call_whose_threads_all_wait_can_be_cancelled) {
    orbit *ob = new_orbit(0);
    orbit_future *f = start(ob, all_wait);
    orbit_update update;
    CHECK(pull_orbit(f, &update) == 1 && orbit_future_cancel(f) >= 0);
    FAILS(orbit_future_get(f, nullptr), ECANCELED);
    CHECK(run(ob, create_and_join) == 56);
}

TASK(leave_a_reader) {
    std::thread([fd = *static_cast<int *>(arg)] {
        char byte = 0;
        CHECK(read(fd, &byte, 1) == -1);
    }).detach();
    return 0;
}

CASE(a_suspended_thread_keeps_no_descriptor_that_was_taken_back) {
    orbit *ob = new_orbit(0);
    int ends[2];
    signal(SIGPIPE, SIG_IGN);
    CHECK(pipe(ends) == 0 && orbit_grant_fd(ob, ends[0]) == 0);
    CHECK(orbit_call(ob, 0, nullptr, leave_a_reader, ends, sizeof *ends) == 0);
    CHECK(orbit_revoke_fd(ob, ends[0]) == 0 && close(ends[0]) == 0 && run(ob, seven) == 7);
    FAILS(write(ends[1], "", 1), EPIPE);
}
