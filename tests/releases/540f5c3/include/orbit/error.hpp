// The exception, and what the other parts share. Include <orbit.hpp>.
#ifndef ORBIT_ERROR_HPP
#define ORBIT_ERROR_HPP

#include "../orbit.h"

#include <cerrno>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <optional>
#include <stdexcept>
#include <system_error>
#include <type_traits>

namespace orbits {

// code() is the errno, and what() includes a crash's backtrace.
class error : public std::system_error {
  public:
    error(int number, const char *words, std::optional<orbit_cause> why = std::nullopt)
        : system_error(number, std::generic_category()), words_(words), cause_(why) {}

    // This thread's last failure.
    static error last() {
        const int number = errno;
        orbit_crash crash{};
        if (orbit_last_crash(&crash, sizeof crash) != 0) return {number, orbit_last_error()};
        return {number, orbit_last_error(), crash.cause};
    }

    const char *what() const noexcept override { return words_.what(); }
    // Why the task ended, if it crashed or missed its deadline.
    std::optional<orbit_cause> cause() const noexcept { return cause_; }

  private:
    std::runtime_error words_; // A string that copies without throwing.
    std::optional<orbit_cause> cause_;
};

namespace detail {

template <class E> [[noreturn]] void raise([[maybe_unused]] const E &exception) {
#ifdef __cpp_exceptions
    throw exception;
#else
    std::abort();
#endif
}

template <class T> T *check(T *pointer) {
    if (!pointer) raise(error::last());
    return pointer;
}

inline long check(long status) {
    if (status < 0) raise(error::last());
    return status;
}

template <auto End> struct ender {
    template <class T> void operator()(T *handle) const noexcept { End(handle); }
};
template <class T, auto End> using owner = std::unique_ptr<T, ender<End>>;

// What can cross as its bytes.
template <class T>
constexpr bool is_plain =
    std::is_trivially_copy_constructible_v<T> &&std::is_trivially_destructible_v<T>;

template <class T> T from_bytes(const void *bytes) {
    alignas(T) unsigned char copy[sizeof(T)];
    std::memcpy(copy, bytes, sizeof(T));
    return *std::launder(reinterpret_cast<T *>(copy));
}

// The alignment of an area's blocks, and of an update's records.
constexpr std::size_t block_alignment = 16;

} // namespace detail

} // namespace orbits

#endif
