// Written as one struct and read as an unrelated one.
#include <stdlib.h>

struct written { long *first; };
struct read { long *other; };

long task(void *object) { return *((struct read *)object)->other; }

int main(void) {
    struct written *object = malloc(sizeof *object); // site: heap
    object->first = calloc(1, sizeof(long));         // site: heap
    return (int)task(object);
}
