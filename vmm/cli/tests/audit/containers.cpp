// A C++ program to audit. The tests find lines by their comments.
#include <orbit.h>

#include <iostream>
#include <locale>
#include <map>
#include <string>
#include <vector>

struct shop {
    std::vector<long> prices;
    std::map<int, long> stock;
    std::string name;
};

static long total(void *arg, void *) {
    const shop &seen = **static_cast<shop **>(arg);
    long sum = seen.prices.front(); // front
    sum += seen.stock.at(1);
    std::cerr << seen.name << ' ' << 1.5 << '\n';
    return sum;
}

int main() {
    std::cerr.imbue(std::locale("C.UTF-8"));
    shop *corner = new shop;      // new
    corner->prices.push_back(3);  // vector
    corner->stock[1] = 4;         // map
    corner->name.assign(40, 'n'); // string
    orbit *ob = orbit_create("checker", total, nullptr);
    long sum = orbit_call(ob, 0, nullptr, nullptr, &corner, sizeof corner);
    corner->prices[0] = 30;
    sum += orbit_call(ob, 0, nullptr, nullptr, &corner, sizeof corner);
    return sum == 14 ? 0 : 2;
}
