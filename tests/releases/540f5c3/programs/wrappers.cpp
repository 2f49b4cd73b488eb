// orbit.hpp.
#include "fixtures.h"

#include <map>
#include <numeric>
#include <orbit.hpp>

using namespace std::chrono_literals;

template <class F> static orbits::error error_of(F action) {
    try {
        action();
    } catch (const orbits::error &thrown) {
        return thrown;
    }
    abort();
}

CASE(handles_end_with_their_last_owner) {
    ::orbit *raw_orbit = nullptr;
    orbit_area *raw_area = nullptr;
    orbit_future *raw_future = nullptr;
    {
        orbits::orbit first("owned");
        const orbits::orbit second = std::move(first);
        const orbits::area area;
        const auto future = second.call_async({area}, [] {});
        raw_orbit = second.get(), raw_area = area, raw_future = future.handle();
        CHECK(run(raw_orbit, seven) == 7);
    }
    FAILS(orbit_destroy(raw_orbit), EINVAL);
    FAILS(orbit_area_destroy(raw_area), EINVAL);
    FAILS(orbit_future_fd(raw_future), EINVAL);
}

static double scale(char factor, double value) { return factor * value; }

CASE(calls_carry_typed_arguments_and_results) {
    struct box {
        long corners[6];
    };
    const orbits::orbit ob("typed");
    int captured = -1;
    CHECK(ob.call({}, [captured] { return long{captured}; }) == -1);
    CHECK(ob.call({}, scale, '\3', 1.5) == 4.5);
    CHECK(ob.call({}, orbit_is_inside));
    CHECK(ob.call(
                {}, [](box b) { return b.corners[5]++, b; }, box{})
              .corners[5] == 1);
    CHECK(ob.call({}, [] { return std::string(5000, 'x'); }) == std::string(5000, 'x'));
    CHECK(ob.call({}, [] { return std::string(); }).empty());
    CHECK(ob.call_async({}, [] { return std::vector<int>{1, 2}; }).get().at(1) == 2);
}

CASE(tasks_get_a_store_that_is_made_anew_after_a_crash) {
    using names = std::vector<std::string>;
    const orbits::orbit_with<names> ob("store");
    const auto add = [](names &all, const char *name) {
        return all.emplace_back(name), all.size();
    };
    CHECK(ob.call({}, add, "one") == 1 && ob.call({}, add, "two") == 2);
    const auto error = error_of([&] { ob.call({}, [](names &all) { return all.at(9); }); });
    CHECK(error.code() == std::errc::owner_dead && error.cause() == ORBIT_CAUSE_ABORT);
    CHECK(strstr(error.what(), "out_of_range") && ob.call({}, add, "one") == 1);
}

CASE(containers_in_areas_are_snapshotted_and_can_grow_in_a_task) {
    const orbits::area first, second;
    const orbits::orbit ob("containers");
    auto *levels = first.create<orbits::vector<int>>(1000U, 1, first);
    auto *names = second.create<std::pmr::map<int, std::pmr::string>>(second.resource());
    (*names)[1].assign(100, 'n');
    auto total = ob.call_async({first, second}, [levels, names] {
        levels->resize(5000, 1);
        names->at(1) += std::string(100, 'n');
        return std::accumulate(levels->begin(), levels->end(), names->at(1).size());
    });
    levels->clear();
    names->clear();
    CHECK(total.get() == 5200 && levels->empty());
    first.destroy(levels);
}

CASE(allocation_respects_alignment_and_gives_memory_back) {
    struct alignas(4096) page {
        explicit page(bool fail = false) {
            if (fail) throw 1;
        }
    };
    const orbits::area area;
    errno = 0;
    for (int i = 0; i < 1000; i++) {
        const orbits::vector<page> pages(2, area);
        const auto one = orbits::make_unique<page>(area);
        CHECK((uintptr_t(pages.data()) | uintptr_t(one.get())) % 4096 == 0);
        try {
            area.create<page>(true);
        } catch (int) {
            continue;
        }
    }
    CHECK(errno == 0 && area.stats().size < 1 << 20);
    try {
        static_cast<void>(area.resource()->allocate(std::size_t{1} << 50));
    } catch (const std::bad_alloc &) {
        return;
    }
    abort();
}

struct account_fields {
    long balance;
};

struct account : orbits::delegated<account_fields> {
    using delegated::delegated;
    long &balance = delegate()->balance;
    char history[4096] = "";
};

CASE(delegate_fields_live_in_the_area_and_read_like_members) {
    const orbits::area area;
    const orbits::orbit ob("delegates");
    std::vector<account> accounts;
    for (long i = 0; i < 300; i++) accounts.emplace_back(area, i);
    accounts[7].balance += 100;
    auto seen = ob.call_async(
        {area}, [](account_fields *fields) { return fields->balance; }, accounts[7].delegate());
    accounts[7].balance = 0;
    CHECK(seen.get() == 107 && area.stats().size < accounts.size() * sizeof(account) / 4);
}

static int notified;

CASE(updates_are_typed_and_kept_apart_from_a_large_result) {
    const orbits::area area;
    const orbits::orbit ob("updates");
    long *field = area.create<long>(1);
    auto future = ob.call_async({area}, [field] {
        orbits::update_builder().data('x');
        orbits::update_builder()
            .modify(*field, 2)
            .data(0.5)
            .operation([n = 3] { notified = n; })
            .push();
        orbits::push(9);
        return std::string("done");
    });
    CHECK(future.get() == "done" && future.ready() && future.get() == "done");
    const auto first = future.pull();
    CHECK(first && std::distance(first->begin(), first->end()) == 3 &&
          first->data<double>() == 0.5);
    CHECK(error_of([&] { first->data<int>(); }).code() == std::errc::invalid_argument);
    first->apply();
    CHECK(*field == 2 && notified == 3);
    CHECK(future.try_pull()->data<int>() == 9 && !future.pull());
}

CASE(flags_waits_and_cancellation_reach_the_orbit) {
    const orbits::area area;
    const orbits::orbit ob("flags");
    const auto nap = [](unsigned seconds) { sleep(seconds); };
    auto future = ob.call_async({area}, nap, 1000U);
    CHECK(!future.wait_for(1ms) && !future.try_pull() && future.fd() >= 0);
    const auto skipped = error_of([&] { ob.call({{area}, ORBIT_SKIP_SAME_ARG}, nap, 1000U); });
    CHECK(skipped.code() == std::errc::operation_canceled && !skipped.cause());
    CHECK(error_of([&] { ob.call({{}, ORBIT_SKIP_IF_BUSY}, nap, 0U); }).code() == skipped.code());
    future.cancel();
    CHECK(error_of([&] { future.get(); }).code() == skipped.code() && ob.stats().cancelled == 3);
}
