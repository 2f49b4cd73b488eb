// Building an update in a task, and reading it in the host. Include <orbit.hpp>.
#ifndef ORBIT_UPDATE_HPP
#define ORBIT_UPDATE_HPP

#include "error.hpp"

#include <iterator>
#include <utility>

namespace orbits {

// An update that a task is building. It is dropped unless it is pushed.
class update_builder {
  public:
    update_builder() : handle_(detail::check(orbit_update_create())) {}

    orbit_update *get() const noexcept { return handle_.get(); }
    // Returns the bytes' place, which is the same in the host. start may be null, for zeros.
    void *bytes(const void *start, std::size_t size) {
        return detail::check(orbit_update_add_data(get(), start, size));
    }
    template <class T> update_builder &data(const T &value) {
        static_assert(detail::is_plain<T>, "an update's data must be trivially copyable");
        bytes(std::addressof(value), sizeof(T));
        return *this;
    }
    // Asks the host to assign its own `field`. The task's view does not change.
    template <class T> update_builder &modify(T &field, const std::common_type_t<T> &value) {
        static_assert(detail::is_plain<T>, "a modified field must be trivially copyable");
        detail::check(orbit_update_add_modify(get(), std::addressof(field), std::addressof(value),
                                              sizeof(T)));
        return *this;
    }
    // Asks the host to run a copy of `action`, which must not throw.
    template <class F> update_builder &operation(F action) {
        static_assert(detail::is_plain<F>, "an operation must capture only trivial values");
        const auto run = [](void *copy) { detail::from_bytes<F>(copy)(); };
        detail::check(orbit_update_add_operation(get(), run, &action, sizeof action));
        return *this;
    }
    void push() { detail::check(orbit_push(handle_.release(), nullptr)); }

  private:
    detail::owner<orbit_update, orbit_update_release> handle_;
};

// In a task: pushes an update that holds only `message`.
template <class T> void push(const T &message) { update_builder().data(message).push(); }

// An update that the host has pulled. Iterating gives its records.
class update {
  public:
    explicit update(orbit_update pulled) noexcept : handle_(pulled.opaque) {}

    orbit_update get() const noexcept { return {handle_.get()}; }

    class iterator {
      public:
        using iterator_category = std::forward_iterator_tag;
        using value_type = orbit_record;
        using difference_type = std::ptrdiff_t;
        using pointer = const orbit_record *;
        using reference = const orbit_record &;

        iterator() = default;
        explicit iterator(orbit_update of) : update_(of), record_(orbit_update_first(&update_)) {}
        reference operator*() const { return *record_; }
        pointer operator->() const { return record_; }
        iterator &operator++() {
            record_ = orbit_update_next(&update_, record_);
            return *this;
        }
        iterator operator++(int) { return std::exchange(*this, std::next(*this)); }
        bool operator==(const iterator &other) const { return record_ == other.record_; }
        bool operator!=(const iterator &other) const { return record_ != other.record_; }

      private:
        orbit_update update_{};
        pointer record_ = nullptr;
    };
    iterator begin() const { return iterator(get()); }
    iterator end() const { return {}; }

    // A copy of the data record with this index among the data records.
    template <class T> T data(std::size_t index = 0) const {
        static_assert(detail::is_plain<T>, "an update's data must be trivially copyable");
        for (const orbit_record &record : *this) {
            if (record.kind != ORBIT_RECORD_DATA || index-- != 0) continue;
            if (record.size == sizeof(T)) return detail::from_bytes<T>(record.data);
            break;
        }
        detail::raise(error(EINVAL, "the update has no data record of this index and size"));
    }
    void apply() const {
        orbit_update pulled = get();
        detail::check(orbit_apply(&pulled));
    }

  private:
    static void release(void *opaque) noexcept {
        orbit_update pulled{opaque};
        orbit_update_release(&pulled);
    }
    detail::owner<void, release> handle_;
};

} // namespace orbits

#endif
