// The task is a method, run by a thread, and reaches its data through a vtable and a closure.
#include <functional>
#include <thread>

struct Named {
    virtual ~Named() = default;
    long *name = nullptr;
};
struct Load {
    virtual long weigh() const = 0;
    virtual long price() const = 0;
};
struct Crate : Named, Load {
    long *weight, *cost;
    long weigh() const override { return *weight; }
    long price() const override { return *cost; }
};
struct Barrel : Load {
    long *weight;
    long weigh() const override { return *weight; }
    long price() const override { return 0; }
};

struct Scale {
    Load *load, *waiting;
    std::function<long()> tare;
    long task() { return load->weigh() - tare(); }
};

int main() {
    auto *crate = new Crate;       // site: heap
    crate->weight = new long[4](); // site: heap
    crate->cost = new long;
    crate->name = new long;
    auto *barrel = new Barrel;
    barrel->weight = new long;

    auto *scale = new Scale{crate, barrel, {}}; // site: heap
    auto *tare = new long(2);                   // site: heap
    scale->tare = [tare] { return *tare; };
    std::thread(&Scale::task, scale).join();
    return static_cast<int>(crate->price());
}
