// Areas, allocators over them, and delegate fields. Include <orbit.hpp>.
#ifndef ORBIT_AREA_HPP
#define ORBIT_AREA_HPP

#include "error.hpp"

#include <cstdint>
#include <memory_resource>
#include <string>
#include <utility>
#include <vector>

namespace orbits {

namespace detail {

// An over-aligned object has its block's address just before it.
inline void *allocate(orbit_area *area, std::size_t size, std::size_t alignment) {
    const std::size_t extra = alignment > block_alignment ? alignment : 0;
    if (size > SIZE_MAX - extra) raise(std::bad_alloc());
    auto *block = static_cast<char *>(orbit_alloc(area, size + extra));
    if (!block && errno == ENOMEM) raise(std::bad_alloc());
    check(block);
    if (extra == 0) return block;
    char *object = block + (alignment - reinterpret_cast<std::uintptr_t>(block) % alignment);
    std::memcpy(object - sizeof block, &block, sizeof block);
    return object;
}

inline void deallocate(orbit_area *area, void *object, std::size_t alignment) noexcept {
    if (alignment > block_alignment)
        object = from_bytes<void *>(static_cast<char *>(object) - sizeof object);
    orbit_free(area, object);
}

} // namespace detail

// A std::pmr resource over an area. It does not own the area.
class memory_resource final : public std::pmr::memory_resource {
  public:
    explicit memory_resource(orbit_area *source) noexcept : area_(source) {}

  private:
    void *do_allocate(std::size_t size, std::size_t alignment) override {
        return detail::allocate(area_, size, alignment);
    }
    void do_deallocate(void *object, std::size_t, std::size_t alignment) override {
        detail::deallocate(area_, object, alignment);
    }
    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override {
        return this == &other;
    }

    orbit_area *area_;
};

// Destroys an object that area::create made. T must be its own type, and not a base.
template <class T> struct deleter {
    orbit_area *source = nullptr;
    void operator()(T *object) const noexcept {
        object->~T();
        detail::deallocate(source, const_cast<std::remove_cv_t<T> *>(object), alignof(T));
    }
};
template <class T> using unique_ptr = std::unique_ptr<T, deleter<T>>;

// A standard allocator over an area. In a task it draws on the orbit's heap.
template <class T> class allocator {
  public:
    using value_type = T;
    using propagate_on_container_swap = std::true_type;

    allocator(orbit_area *source) noexcept : area_(source) {}
    template <class U> allocator(const allocator<U> &other) noexcept : area_(other.get()) {}

    T *allocate(std::size_t count) {
        if (count > SIZE_MAX / sizeof(T)) detail::raise(std::bad_array_new_length());
        return static_cast<T *>(detail::allocate(area_, count * sizeof(T), alignof(T)));
    }
    void deallocate(T *objects, std::size_t) noexcept {
        detail::deallocate(area_, objects, alignof(T));
    }
    orbit_area *get() const noexcept { return area_; }

    template <class U> bool operator==(const allocator<U> &other) const noexcept {
        return area_ == other.get();
    }
    template <class U> bool operator!=(const allocator<U> &other) const noexcept {
        return !(*this == other);
    }

  private:
    orbit_area *area_;
};

template <class T> using vector = std::vector<T, allocator<T>>;
using string = std::basic_string<char, std::char_traits<char>, allocator<char>>;

// Constructs a T in an area, and owns it.
template <class T, class... Args> unique_ptr<T> make_unique(orbit_area *source, Args &&...args) {
    const auto give_back = [source](void *place) { detail::deallocate(source, place, alignof(T)); };
    std::unique_ptr<void, decltype(give_back)> place(
        detail::allocate(source, sizeof(T), alignof(T)), give_back);
    T *object = nullptr;
    if constexpr (std::is_constructible_v<T, Args...>)
        object = ::new (place.get()) T(std::forward<Args>(args)...);
    else
        object = ::new (place.get()) T{std::forward<Args>(args)...};
    static_cast<void>(place.release());
    return unique_ptr<T>(object, {source});
}

// Owns an area. Its end runs no destructors of what is in it.
class area {
  public:
    explicit area(std::size_t init_size = 0, unsigned flags = 0)
        : area(orbit_area_create_with(init_size, nullptr, flags), adopt{}) {}
    explicit area(const orbit_area_options &options)
        : area(orbit_area_create_from(&options, sizeof options), adopt{}) {}

    orbit_area *get() const noexcept { return handle_.get(); }
    operator orbit_area *() const noexcept { return get(); }
    template <class T> operator allocator<T>() const noexcept { return get(); }
    // It lives in the area, so a task that uses a container finds it there.
    std::pmr::memory_resource *resource() const noexcept { return resource_; }

    template <class T, class... Args> T *create(Args &&...args) const {
        return orbits::make_unique<T>(get(), std::forward<Args>(args)...).release();
    }
    template <class T> void destroy(T *object) const noexcept {
        if (object) deleter<T>{get()}(object);
    }

    void settle() const { detail::check(orbit_area_settle(get())); }
    orbit_area_stats stats() const {
        orbit_area_stats figures{};
        detail::check(orbit_area_get_stats(get(), &figures, sizeof figures));
        return figures;
    }

  private:
    struct adopt {};
    area(orbit_area *handle, adopt)
        : handle_(detail::check(handle)), resource_(create<memory_resource>(handle)) {}

    detail::owner<orbit_area, orbit_area_destroy> handle_;
    memory_resource *resource_;
};

// The base of a large object that keeps only the fields which tasks read in an area. References
// stand in for those fields, so code that uses them does not change:
//
//   struct trx_fields { lock *wait_lock; };
//   struct trx : orbits::delegated<trx_fields> {
//       using delegated::delegated;
//       lock *&wait_lock = delegate()->wait_lock;
//       char query[4096];
//   };
//
// Give tasks the pointer from delegate(). The large object is not in their snapshot.
template <class Delegate> class delegated {
  public:
    template <class... Args>
    explicit delegated(orbit_area *source, Args &&...args)
        : fields_(orbits::make_unique<Delegate>(source, std::forward<Args>(args)...)) {}
    delegated(delegated &&) noexcept = default;
    // The references could not follow.
    delegated &operator=(delegated &&) = delete;

    Delegate *delegate() noexcept { return fields_.get(); }
    const Delegate *delegate() const noexcept { return fields_.get(); }

  protected:
    ~delegated() = default;

  private:
    unique_ptr<Delegate> fields_;
};

} // namespace orbits

#endif
