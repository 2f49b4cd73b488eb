// Orbits, typed calls and futures. Include <orbit.hpp>.
#ifndef ORBIT_CALL_HPP
#define ORBIT_CALL_HPP

#include "update.hpp"

#include <array>
#include <chrono>
#include <climits>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <list>
#include <string>
#include <tuple>
#include <vector>

namespace orbits {

namespace detail {

template <class T> constexpr bool is_sequence = false;
template <class T> inline constexpr bool is_sequence<std::vector<T>> = is_plain<T>;
template <> inline constexpr bool is_sequence<std::vector<bool>> = false;
template <> inline constexpr bool is_sequence<std::string> = true;

// Whether a result travels as the entry's return value. Any other is the call's last update, which
// holds this mark and then the result's bytes.
template <class R> constexpr bool is_word = is_plain<R> && sizeof(R) <= sizeof(long);
template <> inline constexpr bool is_word<void> = true;
inline constexpr char result_mark[] = "\0orbits::result";

inline bool is_result(const update &pulled) {
    const auto first = pulled.begin();
    return first != pulled.end() && first->kind == ORBIT_RECORD_DATA &&
           first->size == sizeof result_mark &&
           std::memcmp(first->data, result_mark, sizeof result_mark) == 0;
}

template <class R> long send_result(const R &result) {
    long word = 0;
    if constexpr (is_word<R>) {
        std::memcpy(&word, std::addressof(result), sizeof(R));
    } else {
        update_builder last;
        last.bytes(result_mark, sizeof result_mark);
        if constexpr (is_sequence<R>)
            last.bytes(result.data(), result.size() * sizeof(typename R::value_type));
        else
            last.data(result);
        last.push();
    }
    return word;
}

template <class R> R from_word([[maybe_unused]] long word) {
    if constexpr (std::is_same_v<R, bool>)
        return word != 0;
    else if constexpr (!std::is_void_v<R>)
        return from_bytes<R>(&word);
}

template <class R> R from_update(const std::optional<update> &last) {
    const auto record = last ? std::next(last->begin()) : update::iterator();
    if (record == update::iterator()) raise(error(EINVAL, "the task sent no result"));
    if constexpr (is_sequence<R>) {
        using item = typename R::value_type;
        static_assert(alignof(item) <= block_alignment, "a result's items are over-aligned");
        const auto *items = static_cast<const item *>(record->data);
        return R(items, items + record->size / sizeof(item));
    } else {
        return last->data<R>(1);
    }
}

// A call's argument is its task and the task's arguments, with no gaps between them.
template <class Store, class F, class... Args> struct packed_call {
    static_assert(is_plain<F> && (is_plain<Args> && ...),
                  "a task and its arguments must be trivially copyable: keep the rest in an area");

    static auto invoke([[maybe_unused]] void *store, F &task, Args &...args) {
        if constexpr (std::is_void_v<Store>)
            return std::invoke(task, args...);
        else
            return std::invoke(task, *static_cast<Store *>(store), args...);
    }
    using result = decltype(invoke(nullptr, std::declval<F &>(), std::declval<Args &>()...));
    static_assert(
        std::is_void_v<result> || is_plain<result> || is_sequence<result>,
        "a task must return a trivially copyable type, a std::vector of one, or a string");

    explicit packed_call(const F &task, const Args &...args) {
        unsigned char *next = bytes.data();
        put(next, task);
        (put(next, args), ...);
    }

    static long entry(void *argbuf, void *store) {
        const auto *next = static_cast<const unsigned char *>(argbuf);
        std::tuple<F, Args...> parts{take<F>(next), take<Args>(next)...};
        const auto run = [store](F &task, Args &...args) { return invoke(store, task, args...); };
        if constexpr (std::is_void_v<result>) {
            std::apply(run, parts);
            return 0;
        } else {
            return send_result(std::apply(run, parts));
        }
    }

    std::array<unsigned char, (sizeof(F) + ... + sizeof(Args))> bytes{};

  private:
    // The byte of an empty type stays zero, so that equal calls have equal arguments.
    template <class T> static void put(unsigned char *&next, [[maybe_unused]] const T &part) {
        if constexpr (!std::is_empty_v<T>) std::memcpy(next, std::addressof(part), sizeof(T));
        next += sizeof(T);
    }
    template <class T> static T take(const unsigned char *&next) {
        return from_bytes<T>(std::exchange(next, next + sizeof(T)));
    }
};

} // namespace detail

// A call whose task returns an R. Its end lets the call go on. Use it from one thread at a time.
template <class R> class future {
  public:
    explicit future(orbit_future *call) : handle_(detail::check(call)) {}

    // Waits for the result. Updates stay to be pulled.
    R get() {
        long word = 0;
        detail::check(orbit_future_get(handle(), &word));
        if constexpr (detail::is_word<R>) {
            return detail::from_word<R>(word);
        } else {
            while (auto earlier = next(0)) passed_.push_back(std::move(*earlier));
            return detail::from_update<R>(result_);
        }
    }
    // Whether the call has ended within `limit`, well or not.
    bool wait_for(std::chrono::milliseconds limit) const {
        const auto count = limit.count() < 0 ? 0 : limit.count();
        const int capped = count < INT_MAX ? static_cast<int>(count) : INT_MAX;
        return orbit_future_wait(handle(), capped, nullptr) == 0 || errno != EAGAIN;
    }
    bool ready() const { return wait_for({}); }
    // Waits for the next update. There is none once the call has returned.
    std::optional<update> pull() { return pull_within(-1); }
    // The next update, if it has arrived.
    std::optional<update> try_pull() { return pull_within(0); }

    int fd() const { return static_cast<int>(detail::check(orbit_future_fd(handle()))); }
    void cancel() const { detail::check(orbit_future_cancel(handle())); }
    orbit_future *handle() const noexcept { return handle_.get(); }

  private:
    std::optional<update> pull_within(int timeout_ms) {
        if (passed_.empty()) return next(timeout_ms);
        std::optional<update> first(std::move(passed_.front()));
        passed_.pop_front();
        return first;
    }
    std::optional<update> next(int timeout_ms) {
        for (;;) {
            orbit_update raw{};
            const long status = orbit_pull_wait(handle(), timeout_ms, &raw);
            if ((status < 0 && errno == EAGAIN) || detail::check(status) == 0) return std::nullopt;
            update pulled(raw);
            if (detail::is_word<R> || !detail::is_result(pulled)) return pulled;
            result_ = std::move(pulled);
        }
    }

    detail::owner<orbit_future, orbit_future_free> handle_;
    std::list<update> passed_;
    std::optional<update> result_;
};

// The areas of a call, and its flags: `{locks, table}`, or `{{locks}, ORBIT_SKIP_IF_BUSY}`. It
// refers to its list, so write it in the call itself.
class call_options {
  public:
    call_options() = default;
    call_options(std::initializer_list<orbit_area *> list, int call_flags = 0) noexcept
        : areas(const_cast<orbit_area **>(std::data(list))), count(list.size()), flags(call_flags) {
    }
    call_options(const std::vector<orbit_area *> &list, int call_flags = 0) noexcept
        : areas(const_cast<orbit_area **>(list.data())), count(list.size()), flags(call_flags) {}

    orbit_area **areas = nullptr;
    std::size_t count = 0;
    int flags = 0;
};

// Owns an orbit. Each of its lives starts by making a Store, and tasks get that as their first
// parameter.
template <class Store> class orbit_with {
  public:
    explicit orbit_with(const char *name, unsigned flags = 0)
        : handle_(detail::check(orbit_create_with(name, nullptr, init(), flags))) {}
    // options.init, if it is set, returns a Store.
    explicit orbit_with(orbit_options options) {
        if (!options.init) options.init = init();
        handle_.reset(detail::check(orbit_create_from(&options, sizeof options)));
    }

    // Runs task(args...) in the orbit. Both are copied byte for byte, so capture by value, and
    // point only into the call's areas. An exception that leaves the task is a crash.
    template <class F, class... Args> auto call(call_options on, F task, Args... args) const {
        using packed = detail::packed_call<Store, F, Args...>;
        if constexpr (detail::is_word<typename packed::result>) {
            packed argument(task, args...);
            const long word = orbit_call_with(get(), on.flags, on.count, on.areas, packed::entry,
                                              argument.bytes.data(), argument.bytes.size());
            if (word == -1 && errno != 0) detail::raise(error::last());
            return detail::from_word<typename packed::result>(word);
        } else {
            auto started = call_async(on, task, args...);
            while (started.pull()) {
            }
            return started.get();
        }
    }
    // The snapshot is complete when this returns.
    template <class F, class... Args> auto call_async(call_options on, F task, Args... args) const {
        using packed = detail::packed_call<Store, F, Args...>;
        packed argument(task, args...);
        return future<typename packed::result>(
            orbit_call_async(get(), on.flags, on.count, on.areas, packed::entry,
                             argument.bytes.data(), argument.bytes.size()));
    }

    ::orbit *get() const noexcept { return handle_.get(); }
    void set_limit(orbit_limit limit, std::uint64_t value) const {
        detail::check(orbit_set_limit(get(), limit, value));
    }
    void grant_fd(int fd) const { detail::check(orbit_grant_fd(get(), fd)); }
    template <class T> void allow_modify(T &object) const {
        detail::check(orbit_allow_modify(get(), std::addressof(object), sizeof(T)));
    }
    orbit_stats stats() const {
        orbit_stats counters{};
        detail::check(orbit_get_stats(get(), &counters, sizeof counters));
        return counters;
    }

  private:
    static auto init() -> void *(*)() {
        if constexpr (std::is_void_v<Store>)
            return nullptr;
        else
            return []() -> void * { return new Store(); };
    }

    detail::owner<::orbit, orbit_destroy> handle_;
};

// An orbit with no store.
using orbit = orbit_with<void>;

} // namespace orbits

#endif
