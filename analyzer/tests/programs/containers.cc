// Each standard container leads to one allocation. Twins that the task ignores stay unlisted.
#include <deque>
#include <list>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <unordered_map>
#include <vector>

struct Item {
    long value = 1;
};

struct State {
    std::vector<Item *> vector, idle_vector;
    std::map<int, Item *> map, idle_map;
    std::unordered_map<std::string, Item *> table;
    std::list<Item *> list;
    std::set<Item *> set;
    std::unique_ptr<Item> unique;
    std::shared_ptr<Item> shared;
    std::string text, idle_text;
    std::deque<Item *> *deque;
};

long task(State &state) {
    long sum = state.unique->value + state.shared->value + state.text[20] + state.deque->front()->value;
    for (Item *item : state.vector) sum += item->value;
    for (auto &[key, item] : state.map) sum += item->value;
    for (auto &entry : state.table) sum += entry.second->value;
    for (Item *item : state.list) sum += item->value;
    for (Item *item : state.set) sum += item->value;
    return sum;
}

int main() {
    auto *state = new State; // site: heap
    auto *a = new Item;      // site: heap
    auto *b = new Item;      // site: heap
    auto *c = new Item;      // site: heap
    auto *d = new Item;      // site: heap
    auto *e = new Item;      // site: heap
    auto *f = new Item;      // site: heap
    auto *idle = new Item;
    state->vector.push_back(a); // site: heap
    state->idle_vector.push_back(idle);
    state->map[1] = b; // site: heap
    state->idle_map[1] = idle;
    state->table.emplace("key", c);           // site: heap
    state->list.push_back(d);                 // site: heap
    state->set.insert(e);                     // site: heap
    state->deque = new std::deque<Item *>;    // site: heap
    state->deque->push_back(f);               // site: heap
    state->unique = std::make_unique<Item>(); // site: heap
    state->shared = std::make_shared<Item>(); // site: heap
    state->text.append(40, 'x');              // site: heap
    state->idle_text.append(40, 'x');
    return static_cast<int>(task(*state));
}
